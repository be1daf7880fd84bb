"""The mixed-integer program that `milp` solves in each period."""
