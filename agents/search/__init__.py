"""Choosing the plan whose resulting stock has the lowest tabulated value. It knows nothing of networks."""
