"""Compare a one-step controller with the full tree: at random, in closed loop and at its worst."""
