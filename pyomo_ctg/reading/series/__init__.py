"""Data over time, from the forms in which users hold it to the entries of a forecast."""
