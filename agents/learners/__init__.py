"""The algorithms that improve a network. Uses all of `agents` but the training loop."""
