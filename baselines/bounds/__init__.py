"""Lower bounds on the cost, and the lattices that they are solved on. Uses the rooms of `flexenv`."""
