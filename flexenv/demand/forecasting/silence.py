"""Products that have stopped selling. Their old errors would otherwise keep a safety stock for ever."""

import numpy as np
from numpy.typing import NDArray

from flexenv.demand.forecasting.timeline import Timeline
from flexenv.support.compiled import Floats

MISSED_SALES = 10  # a silence is telling if a product selling as it used to would have broken it so often
WEIGHT = 0.1  # of the latest period, in how it used to sell
REVIVAL = 0.1  # of its old level: a season that forecasts this much is believed, for a year


class Silence:
    """Each product's periods since its last sale, and how it sold until then."""

    def __init__(self, products: int, timeline: Timeline) -> None:
        self.periods, self._year = np.zeros(products), timeline.periods_a_year or timeline.horizon
        self._lately, self._at_last_sale = np.zeros((2, 2, products))  # share of periods with a sale; level

    def update(self, demand: Floats) -> None:
        self._lately += WEIGHT * (np.stack([demand > 0, demand]) - self._lately)
        self._at_last_sale = np.where(demand > 0, self._lately, self._at_last_sale)
        self.periods = np.where(demand > 0, 0, self.periods + 1)

    @property
    def is_telling(self) -> NDArray[np.bool_]:
        return np.asarray(self.periods * self._at_last_sale[0] >= MISSED_SALES)

    def goes_on(self, mean: Floats) -> NDArray[np.bool_]:
        """[period, product]: where the forecast `mean` is to be replaced by no demand at all."""
        return np.asarray(
            self.is_telling & ((mean < REVIVAL * self._at_last_sale[1]) | (self.periods > self._year))
        )
