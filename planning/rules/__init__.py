"""Rules that turn a forecast into this period's production. Uses `forecasting` and what that uses."""
