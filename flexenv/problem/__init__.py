"""An instance, its numbers and its one transition. Uses `demand` and `support`."""
