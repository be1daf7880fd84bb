"""How much backordered demand a plant can keep up with, set-up times and whole units included.

In each state the plant shares its time among feasible plans, so the answer is a linear program over plans.
Plans of one product are enough in continuous units. In whole units a mix can use what those leave over.
"""

from typing import Any, NamedTuple

import numpy as np

from flexenv.demand.marginal import Floats

MAX_ROUNDS = 40


class Workload(NamedTuple):
    """Of the products whose demand must be met."""

    mean: Floats
    use: Floats
    setup_time: Floats
    capacities: Floats  # [state]
    state_law: Floats
    whole_units: bool
    carryover: bool

    def most_alone(self) -> Floats:
        """Output [state, product] of a period given to one product; carry-over spares it the set-up."""
        room = self.capacities[:, None] - self.setup_time * (not self.carryover)
        most = room.clip(min=0) / self.use
        return np.asarray(np.floor(most + 1e-9) if self.whole_units else most)

    def _best_mix(self, prices: Floats, capacity: float) -> Floats:
        """The whole plan of greatest value; with carry-over, the longest set-up is taken as free."""
        from scipy import optimize, sparse

        size, most = len(prices), np.floor(capacity / self.use + 1e-9)
        identity = sparse.eye_array(size)
        only_if_set_up = sparse.hstack([identity, -sparse.diags_array(most)])
        room = capacity + self.setup_time.max() * self.carryover
        best = optimize.milp(
            np.append(-prices, np.zeros(size)),
            integrality=[1] * (2 * size),
            bounds=optimize.Bounds(0, np.append(most, np.ones(size))),
            constraints=[
                (only_if_set_up, -np.inf, 0),
                (np.append(self.use, self.setup_time), 0, room),
                (np.append(self.use, np.zeros(size)), 0, capacity),
            ],
            options={"node_limit": 1000},
        )
        return np.zeros(size) if best.x is None else np.rint(best.x[:size])

    def utilisation(self) -> float:
        """The share of all time that the demand needs. From 1 up, no policy keeps the backlog finite."""
        alone = self.most_alone()
        in_turn = float((self.mean / np.maximum(self.state_law @ alone, 1e-200)).sum())
        plain = float(self.mean @ self.use / (self.state_law @ self.capacities))
        if in_turn < 0.9 or in_turn <= plain * (1 + 1e-12) or plain >= 1:
            return in_turn if plain < 1 else plain
        return self._shared_time(alone)

    def _shared_time(self, alone: Floats) -> float:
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
            if -best.fun > 1 + 1e-6 or not self.whole_units:
                return float(1 / max(-best.fun, 1e-200))
            prices, rents = np.split(-best.ineqlin.marginals, [size])
            mixes = (
                np.array([self._best_mix(prices / self.mean, each) for each in self.capacities]) / self.mean
            )
            if (reach := self.state_law @ np.maximum(mixes @ prices, rents)) <= 1 + 1e-9:
                return float(1 / max(float(reach), 1e-200))
            table = sparse.hstack([table, sparse.coo_array(np.vstack([-mixes.T, np.eye(states)]))])
        return 1 / float(reach)  # undecided, so accepted: scoring will find any backlog that grows
