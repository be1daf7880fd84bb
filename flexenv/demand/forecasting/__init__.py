"""What demand is coming, judged from the past alone. Knows nothing of costs or capacity."""
