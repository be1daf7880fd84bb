"""stable-baselines3 zips of release 0.1.0 name the distributions by this path."""

from flexenv.demand.distributions import *  # noqa: F403
