"""What learns: the SB3 adapter, networks, training and saved agents."""
