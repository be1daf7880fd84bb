"""The optimum, by value iteration. Uses `policies`, `bounds` and the rooms of `flexenv`."""
