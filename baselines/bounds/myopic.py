"""The cheapest split of a total stock for one period: the paper's F1, and the path of AF's allocation.

At the cheapest split all products have the same marginal cost, minus a price. So as the price rises
from -min(h) to max(b), each product's stock runs down its quantiles, and at its own b it is given up.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from flexenv.baselines.bounds.lattice import Group, selling
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

FAR = 1e30  # a target of -FAR means "produce none"; unlike infinity, it can be interpolated


@dataclass(frozen=True)
class MyopicSplit:
    model: Model
    state: int
    shares: NDArray[np.bool_]  # which products the total is split among; the others stay at zero
    path: Floats  # [knot, product]
    finite: int  # knots before the first product is given up

    def split(self, totals: Floats) -> Floats:
        """The cheapest stocks [product, case] that add up to each total."""
        model, knots = self.model, self.path[: self.finite][::-1]
        sums = knots.sum(axis=1)
        stocks = np.array([np.interp(totals, sums, column) for column in knots.T])
        for costs, beyond in (
            (model.holding, totals.clip(min=sums[-1]) - sums[-1]),
            (model.backorder, totals.clip(max=sums[0]) - sums[0]),
        ):
            takers = model.scale * self.shares * (costs == costs[self.shares].min())
            stocks += np.outer(takers / takers.sum(), beyond)
        return stocks

    def cost(self, totals: Floats) -> Floats:
        """F1."""
        costs = []
        for part in np.array_split(totals, 1 + len(totals) * self.model.products // 2**21):
            each, _ = expected_costs(self.model.loss, self.split(part), np.full(len(part), self.state))
            costs.append(each[self.shares].sum(axis=0))
        return np.concatenate(costs)

    def path_from(self, total: float) -> Floats:
        """The path from the split of `total` downwards."""
        top = self.split(np.array([total]))[:, 0]
        if self.model.whole_units:
            whole = np.floor(top + 1e-9)
            whole[np.argsort(whole - top, kind="stable")[: round(total - whole.sum())]] += 1
            top = whole
        return np.vstack([top, np.minimum(self.path[self.path.sum(axis=1) < total], top)])


@lru_cache(maxsize=64)
def myopic_split(model: Model, state: int, group: Group | None = None) -> MyopicSplit:
    """Among a `group` of products; by default, all that sell."""
    members = list(group or selling(model))
    holding, backorder, scale = model.holding[members], model.backorder[members], model.scale[members]

    def stocks_at(prices: Floats) -> Floats:
        laws = zip([model.marginals[state][n] for n in members], holding, backorder, strict=True)
        return np.column_stack([law.exceeded_with((h + prices) / (h + b)) for law, h, b in laws])

    # A segment's change in price times its change in stock bounds the cost of interpolating along it.
    is_exact = model.whole_units and model.products <= 10
    tolerance = (1e-7 if is_exact else 1e-4) * np.minimum(holding, backorder) @ scale
    prices = np.unique([-holding.min(), 0.0, *backorder])
    stocks = stocks_at(prices)
    for _ in range(60):
        coarse = np.flatnonzero(-np.diff(prices) * np.diff(stocks.sum(axis=1)) > tolerance)
        if not len(coarse):
            break
        middles = (prices[coarse] + prices[coarse + 1]) / 2
        prices, stocks = (
            np.insert(prices, coarse + 1, middles),
            np.insert(stocks, coarse + 1, stocks_at(middles), axis=0),
        )

    given_up = -FAR * scale / scale.max()  # products with equal b share backlog by their scales
    drops = np.flatnonzero(np.isin(prices, backorder))
    after_drops = np.where(backorder <= prices[drops, None], given_up, stocks[drops])
    path = np.insert(np.where(backorder < prices[:, None], given_up, stocks), drops + 1, after_drops, axis=0)
    moves = np.append(True, (path[1:] != path[:-1]).any(axis=1))
    shares = np.isin(np.arange(model.products), members)
    targets = np.zeros((moves.sum(), model.products))
    targets[:, members] = path[moves]
    return MyopicSplit(model, state, shares, targets, int(moves[: drops[0] + 1].sum()))


def stack_paths(paths: list[Floats]) -> Floats:
    """One path a state, padded to one length by repeating the first knot."""
    longest = max(map(len, paths))
    return np.array([np.pad(path, ((longest - len(path), 0), (0, 0)), mode="edge") for path in paths])
