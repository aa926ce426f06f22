"""Optimisation problems as numbers, and how Pyomo expressions become them."""
