"""What models and replays share, and so what a policy that works on both may read."""

from abc import ABC, abstractmethod

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.support.compiled import Floats
from flexenv.support.errors import UnsupportedError


class Problem(ABC):
    """A plant that is in one of `states` in each period. The state fixes the capacity and the outlook."""

    name: str
    plant: Plant
    features: tuple[str, ...]  # the fields in use that the paper's model lacks
    products: int
    states: int
    initial: Floats  # the first packed stock, [row]

    @abstractmethod
    def outlook(self, horizon: int) -> Outlook:
        """The next `horizon` periods, as they look from each state."""

    def require(self, subject: str, *handled: str, instead: str = "") -> None:
        """Refuse any plant field but those `handled`, so that a new one is never ignored."""
        if others := [feature for feature in self.features if feature not in handled]:
            listed = ", ".join("a list of capacities" if each == "capacity" else each for each in others)
            raise UnsupportedError(
                f"{subject}: does not allow for {listed}, which {self.name} has"
                + (f"; use {instead}" if instead else "")
            )
