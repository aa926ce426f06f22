"""Convex functions of the state, and the file that keeps them. NumPy only."""
