"""Follow a tail that is not convex: fit a smooth cost, and expand it at successor states."""
