"""From a state to a plan: `features`, then a network from `architectures`, then one of the `outputs`."""
