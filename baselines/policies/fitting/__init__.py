"""Fitting the parameters of any compiled policy by simulation."""
