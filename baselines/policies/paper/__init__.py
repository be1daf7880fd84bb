"""The policies of the paper, and `tuned` for its model: base-stocks, and a way to share a shortfall."""
