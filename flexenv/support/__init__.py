"""Errors, files, text, figures and compiling. Knows nothing of inventory, and uses no other room."""
