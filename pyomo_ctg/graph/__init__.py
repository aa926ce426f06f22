"""The stages as numbers: a graph of small programs, and the trees that it unrolls into."""
