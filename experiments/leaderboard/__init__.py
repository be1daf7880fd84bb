"""Many entrants on many instances."""
