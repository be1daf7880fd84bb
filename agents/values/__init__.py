"""What fills the search's tables: the generalist's prior and network, and the network for one fitted plant."""
