"""Output layers, which turn a network's numbers into feasible plans."""
