"""Features, networks and the layers that make their outputs a plan. Uses `settings` and `baselines`."""
