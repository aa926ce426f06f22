"""From a history of measurements to seasons, a memory and a few branches."""
