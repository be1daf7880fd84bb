"""stable-baselines3 zips of release 0.1.0 name these classes by this path."""

from flexenv.problem.instance import Instance, Product

__all__ = ["Instance", "Product"]
