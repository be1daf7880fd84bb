"""A user's table in, a history out. Knows nothing of policies: uses `problem` and what that uses."""
