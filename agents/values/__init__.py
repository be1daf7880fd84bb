"""What fills the search's tables: the generalist's prior and network, or a network for one plant."""
