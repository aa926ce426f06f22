"""From a Pyomo model to parametric matrices, and from those to a solver."""
