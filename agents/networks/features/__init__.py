"""What a network sees of each product."""
