"""Read a Pyomo model into stages. Nothing else needs to know how the user wrote it."""
