"""What a policy is, and what it costs. Uses the environments and the other rooms of `flexenv`."""
