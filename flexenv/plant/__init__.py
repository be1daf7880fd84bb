"""A plant, its stock, the rules that plans obey, and the one transition. It uses only `support`."""
