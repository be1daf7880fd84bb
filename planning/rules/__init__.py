"""Rules that turn a forecast into this period's production."""
