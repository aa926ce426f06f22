"""Pyomo blocks for the tree and the cost-to-go, and the two models made of them."""
