"""What demand is, and drawing it. Uses `support`."""
