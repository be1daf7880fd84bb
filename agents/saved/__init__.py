"""A trained agent, and the files of its run. Uses `networks` and `settings`."""
