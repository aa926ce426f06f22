"""Controllers, the compiled step and closed-loop simulation."""
