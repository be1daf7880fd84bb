"""Actions in, observations out: the engine of the environments. Uses `problem` and what that uses."""
