"""Open orders that are due beyond the lead time, for which a plant's pipeline has no place.

A policy is shown them as in material requirements planning: each is set against the demand from its due
period on. Once it arrives no later than what is made now, it joins the stock that the policy sees.
"""

import numpy as np

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.support.compiled import Floats


def net_outlook(plant: Plant, outlook: Outlook, orders: Floats) -> Outlook:
    """The demand that is left to make. `orders` is [periods from now, product], as long as the outlook."""
    orders = orders * (np.arange(len(orders))[:, None] > plant.lead_time)
    if not orders.any():
        return outlook
    mean, unused = outlook.mean.copy(), np.zeros(plant.products)
    for period, arriving in enumerate(orders):
        met = np.minimum(unused + arriving, mean[period])
        mean[period], unused = mean[period] - met, unused + arriving - met
    left = np.divide(mean, outlook.mean, out=np.ones_like(mean), where=outlook.mean > 0)
    return Outlook(mean, outlook.std * np.sqrt(left), outlook.capacity, outlook.errors)


def with_orders(plant: Plant, rows: Floats, orders: Floats) -> Floats:
    """Packed stock [row, 1] with `orders` [periods from now, product], each in the pipeline by its due."""
    stock = Stock.of(plant, rows := rows.copy())
    for period, n in np.argwhere(orders).tolist():
        if lead_time := plant.lead_time[n]:
            stock.pipeline[n, min(period, lead_time - 1)] += orders[period, n]
        else:
            stock.inventory[n] += orders[period, n]
    return rows


def due_in_time(plant: Plant, orders: Floats) -> Floats:
    """Those of `orders` [periods from now, product] that arrive no later than what is made now."""
    return np.asarray(orders * (np.arange(len(orders))[:, None] <= plant.lead_time))
