"""How much backordered demand a plant can keep up with, given set-up times, batches and whole units.

In each state the plant shares its time among feasible plans, so the answer is a linear program over plans.
Plans of one product are enough where quantities are continuous. Where they come in steps, a mix of products
can use the capacity that each alone leaves over.
"""

from typing import Any, NamedTuple

import numpy as np

from flexenv.demand.marginal import Floats

MAX_ROUNDS = 40
SOLVED = 0  # scipy's status


class Workload(NamedTuple):
    """The products whose demand must be met, and the capacity that they share."""

    mean: Floats
    use: Floats
    setup_time: Floats
    smallest: Floats  # the least quantity above 0
    step: Floats  # quantities are multiples of this, or 0 if they are continuous
    capacities: Floats  # [state]
    state_law: Floats
    carryover: bool

    @property
    def _unit(self) -> Floats:
        return np.where(self.step > 0, self.step, 1.0)

    def _most(self, room: Floats) -> Floats:
        """Each product's largest quantity that takes no more than this capacity."""
        most = room.clip(min=0) / self.use
        most = np.where(self.step > 0, np.floor(most / self._unit + 1e-9) * self._unit, most)
        return np.where(most >= self.smallest * (1 - 1e-9), most, 0.0)

    def _best_mix(self, prices: Floats, capacity: float) -> tuple[Floats, float]:
        """The most valuable plan found, and a value that no plan exceeds.

        With carry-over, the longest set-up is taken as free.
        """
        from scipy import optimize, sparse

        size, unit = len(prices), self._unit
        most = self._most(np.full(size, capacity)) / unit
        identity = sparse.eye_array(size)
        room = capacity + self.setup_time.max() * self.carryover
        # The variables are each product's number of units, and then whether it is set up.
        best = optimize.milp(
            np.append(-prices * unit, np.zeros(size)),
            integrality=np.append(self.step > 0, np.ones(size)),
            bounds=optimize.Bounds(0, np.append(most, np.ones(size))),
            constraints=[
                (sparse.hstack([identity, -sparse.diags_array(most)]), -np.inf, 0),
                (sparse.hstack([identity, -sparse.diags_array(self.smallest / unit)]), 0, np.inf),
                (np.append(self.use * unit, self.setup_time), 0, room),
                (np.append(self.use * unit, np.zeros(size)), 0, capacity),
            ],
            options={"node_limit": 1000, "mip_rel_gap": 1e-9},
        )
        units = np.zeros(size) if best.x is None else best.x[:size]
        plan = np.where(self.step > 0, np.rint(units), units) * unit
        if best.status == SOLVED:
            return plan, float(plan @ prices)
        ceiling = capacity * float((prices / self.use).max())
        return plan, ceiling if best.mip_dual_bound is None else float(np.fmin(ceiling, -best.mip_dual_bound))

    def utilisation(self) -> float:
        """The share of all time that the demand needs. From 1 up, no policy keeps the backlog finite."""
        # A run that goes on for many periods needs one set-up in all, if set-ups carry over.
        alone = self._most(self.capacities[:, None] - self.setup_time * (not self.carryover))
        in_turn = float((self.mean / np.maximum(self.state_law @ alone, 1e-200)).sum())
        plain = float(self.mean @ self.use / (self.state_law @ self.capacities))
        if in_turn < 0.9 or in_turn <= plain * (1 + 1e-12) or plain >= 1:
            return in_turn if plain < 1 else plain
        return self._shared_time(alone, in_turn)

    def _shared_time(self, alone: Floats, in_turn: float) -> float:
        """Column generation: the program's prices say which mixed plan would help."""
        from scipy import optimize, sparse

        states, size = alone.shape
        outputs = sparse.hstack([sparse.diags_array(row / self.mean) for row in alone])
        times = sparse.kron(sparse.eye_array(states), np.ones((1, size)))
        blocks: Any = [[np.ones((size, 1)), -outputs], [None, times]]
        table: Any = sparse.block_array(blocks)
        for _ in range(MAX_ROUNDS):
            objective = -np.eye(1, table.shape[1])[0]
            best: Any = optimize.linprog(objective, table, np.append(np.zeros(size), self.state_law))
            if best.status != SOLVED:
                if in_turn < 1:
                    return in_turn
                raise ValueError(
                    f"capacity: could not tell whether it keeps up with demand ({best.message}); raise it, "
                    "or choose units in which the products' numbers are more alike"
                )
            if -best.fun > 1 + 1e-6 or not self.step.any():
                return float(1 / max(-best.fun, 1e-200))
            prices, rents = np.split(-best.ineqlin.marginals, [size])
            mixes, ceilings = zip(
                *(self._best_mix(prices / self.mean, each) for each in self.capacities), strict=True
            )
            if (most_served := self.state_law @ np.maximum(ceilings, rents)) <= 1 + 1e-9:
                return float(1 / max(float(most_served), 1e-200))
            columns = np.vstack([-(np.array(mixes) / self.mean).T, np.eye(states)])
            table = sparse.hstack([table, sparse.coo_array(columns)])
        return 1 / float(most_served)  # undecided, so accepted: scoring will find any backlog that grows
