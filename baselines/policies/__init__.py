"""Rules that are fitted by simulation. Uses `bounds` and the rooms of `flexenv`."""
