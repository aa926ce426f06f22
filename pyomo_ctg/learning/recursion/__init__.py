"""The recursive method: every step's cost-to-go from one-step problems, as SDDP finds it."""
