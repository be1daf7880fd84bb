"""The released name of `flexenv.planning`."""

from flexenv.planning import *  # noqa: F403
from flexenv.planning import __all__ as __all__
