"""The dynamic program of a few products together, when they pay prices for what they share with the rest.

Its state is the members' own states side by side, and which of them is set up. Values are indexed [demand
state, set-up, x of each member], and costs after production [y of each member, set-up]. Making q in x gives
y = x + q * stride, so that one plan moves a whole row of the table by the same distance.
"""

import math
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from flexenv.baselines.bounds.joint import scattered
from flexenv.baselines.bounds.joint_plans import JointPlans, joint_plans
from flexenv.baselines.bounds.lattice import copula_samples
from flexenv.baselines.bounds.own_program import MAX_WIDENINGS, Answer, OwnProgram
from flexenv.baselines.bounds.resources import carries_setup
from flexenv.baselines.bounds.sweeps import DAMPING, demand_masses, demand_matrix
from flexenv.demand import markov
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, filling_kernel
from flexenv.support.errors import ConvergenceError

EVALUATIONS = 16  # periods swept with a fixed policy, after each sweep that improves it
MAX_ROUNDS = 300
SMALLEST_TERM = 2e-4  # of the dependence between two demands, as a singular value of their joint law


class _Search(NamedTuple):
    """The plans of one demand state, for the kernel."""

    before: Ints  # [plan], as are the next two
    offsets: Ints  # how far it moves a cell, in the flat table after production
    charges: Floats
    limits: Ints  # [plan, member]: the x from which it would leave the table
    row_places: Ints  # [row, member]: the x of all but the last member
    row_starts: Ints  # [row]: its first cell, in the flat table after production


@filling_kernel
def _choose(search: _Search, to_go: Floats, best: Floats, chosen: Ints) -> None:
    """Lower `best` [set-up, row, x of the last member] to the cost of the best plan, and note that."""
    last = search.limits.shape[1] - 1
    for row in range(len(search.row_starts)):
        for plan in range(len(search.charges)):
            length = search.limits[plan, last]
            for member in range(last):
                length *= search.row_places[row, member] < search.limits[plan, member]
            reached, charge = to_go[search.row_starts[row] + search.offsets[plan] :], search.charges[plan]
            least, choice = best[search.before[plan], row], chosen[search.before[plan], row]
            for x in range(length):
                cost = charge + reached[x]
                choice[x] = plan if cost < least[x] else choice[x]
                least[x] = min(cost, least[x])


class _Axis:
    """One member's states after production, in this module's order."""

    def __init__(self, own: OwnProgram) -> None:
        self.own, chain = own, own.chain
        self.size, self.stride = len(chain.ends), len(chain.ends) if own.is_piped else 1
        self.source = np.arange(self.size)  # for each y, the member's own; or -1 if it has none
        if own.is_piped:
            source = chain.firsts + np.arange(own.order + 1)[:, None]
            self.source = np.where(source < chain.ends, source, -1).ravel()

    def costs(self, state: int) -> Floats:
        return np.where(self.source < 0, np.inf, self.own.chain.costs[state, self.source])

    def matrix(self, masses: Floats) -> Any:
        """[y, x]; dense where that is quicker."""
        matrix = demand_matrix(self.own.chain, masses)[self.source]
        return matrix.toarray() if self.size < 12 * np.count_nonzero(masses) else matrix


@lru_cache(maxsize=64)
def _dependent_samples(model: Model, state: int) -> Floats:
    return model.rows[state] if model.rows else next(copula_samples(model, state))[:, : 2**15].copy()


def _demand_terms(axes: list[_Axis], state: int) -> list[list[Any]]:
    """The joint law of demand as a sum of products of one matrix for each member.

    The first is that of independent demands. The others add a pair's dependence, and keep its own laws.
    """
    model, terms = axes[0].own.model, [[demand_masses(axis.own.chain, state) for axis in axes]]
    if len(axes) > 1 and not model.independent:
        samples = np.array([_dependent_samples(model, state)[a.own.product] / a.own.step for a in axes])
        _, joint = scattered(samples, tuple(map(len, terms[0])))
        left, sizes, right = np.linalg.svd(joint - np.outer(joint.sum(axis=1), joint.sum(axis=0)))
        terms += [[size * left[:, r], right[r]] for r, size in enumerate(sizes) if size > SMALLEST_TERM]
    return [[axis.matrix(masses) for axis, masses in zip(axes, term, strict=True)] for term in terms]


def _expect(term: list[Any], values: Floats) -> Floats:
    """Each product takes the last axis and puts its result first, so none needs a copy."""
    for matrix in reversed(term):
        values = matrix @ values.reshape(-1, matrix.shape[1]).T
    return values.ravel()


def _land(term: list[Any], law: Any) -> Floats:
    for matrix in term:
        law = law.reshape(matrix.shape[0], -1).T @ matrix
    return np.ravel(law)


def work_of(members: list[OwnProgram]) -> float:
    """Roughly the comparisons that would take as long as one round of improving and evaluating a policy."""
    model, sizes = members[0].model, [len(own.chain.ends) for own in members]
    holders = 1 + len(members) * carries_setup(model)
    cells = math.prod(len(_Axis(own).source) for own in members)
    # Only a part of the box of quantities fits the capacity, unless that is ample.
    steps = [model.plant.capacity.max() / model.plant.use[own.product] / own.step + 1 for own in members]
    plans = min(math.prod(own.order + 1 for own in members), math.prod(steps) / math.factorial(len(members)))
    sweep = cells * (10 + sum(sizes) / 6 * (1 if model.independent else 6))
    return float(model.states * holders * (math.prod(sizes) * plans + EVALUATIONS / model.cycle * sweep))


class JointProgram:
    """Like an `OwnProgram`, it widens a member's range whenever the best policy reaches a face."""

    def __init__(self, members: list[OwnProgram], tolerance: float, allowance: float) -> None:
        """It raises `ConvergenceError` once its work, as `work_of` counts it, has used up the `allowance`."""
        self.members, self.model = members, members[0].model
        self.tolerance, self.allowance = tolerance, allowance
        self._classes = markov.cyclic_classes(self.model.transitions)
        self._is_built = False

    def _spend(self, rounds: float) -> None:
        self.allowance -= rounds * self._work
        if self.allowance < 0:
            raise ConvergenceError("lower bound: a group of products takes too long to solve")

    def _build(self, prices: Floats) -> None:
        """The members' own solutions are the first guess."""
        model, states = self.model, range(self.model.states)
        self._work = work_of(self.members)
        self._spend(10)  # so that tables which could not be solved are never made
        for own in self.members:
            if not own.is_whole:
                raise ConvergenceError(f"lower bound: the pipeline of products[{own.product}] does not fit")
            own.solve_within(prices)
        self._axes = axes = [_Axis(own) for own in self.members]
        self._terms = [_demand_terms(axes, state) for state in states]
        self._plans: list[JointPlans] = [joint_plans(self.members, state) for state in states]
        self._holders = int(self._plans[0].before.max()) + 1
        self._before = self._holders, *(axis.size for axis in axes)
        self._after = tuple(len(axis.source) for axis in axes)
        self._values, self._law = np.empty((2, model.states, self._holders, math.prod(self._before[1:])))
        for state, holder in np.ndindex(model.states, self._holders):
            held = [(own.solution, int(holder == place + 1)) for place, own in enumerate(self.members)]
            self._values[state, holder] = reduce(np.add.outer, [s.values[state, h] for s, h in held]).ravel()
            law = reduce(np.multiply.outer, [s.law[state, h] + 1e-30 for s, h in held]).ravel()
            self._law[state, holder] = law
        self._law *= (model.state_law / self._law.sum(axis=(1, 2)))[:, None, None]
        self._values, self._law = (each.reshape(model.states, -1) for each in (self._values, self._law))
        self._places = np.indices(self._before[1:]).reshape(len(axes), -1)
        self._starts: Any = np.ravel_multi_index(
            tuple(self._places), self._after
        )  # each cell's y if it makes none
        # The policy: each cell's plan, the cell that this leads to, and the cost of both.
        self._chosen, self._targets = np.zeros((2, *self._values.shape), np.int64)
        self._paid, self._is_built = np.zeros_like(self._values), True

    def _search(self, state: int, prices: Floats) -> _Search:
        plans, length = self._plans[state], self._before[-1]
        shifts = plans.made * [axis.stride for axis in self._axes]
        return _Search(
            plans.before,
            np.ravel_multi_index((plans.after, *shifts.T), (self._holders, *self._after)),
            plans.fixed + prices[:, state] @ plans.uses,
            np.minimum(self._after - shifts, self._before[1:]),
            self._places[:, ::length].T.copy(),
            self._starts[::length].copy(),
        )

    def _ahead(self, state: int) -> Floats:
        """The expected value of each cell after production."""
        chances = self.model.transitions[state]
        values = self._values[chances.argmax()] if chances.max() == 1 else chances @ self._values
        return reduce(np.add, (_expect(term, values) for term in self._terms[state]))

    def _improved(self, state: int, search: _Search) -> Floats:
        costs = reduce(np.add.outer, [axis.costs(state) for axis in self._axes]).ravel()
        to_go = np.add(self._ahead(state).reshape(-1, self._holders).T, costs, order="C").ravel()
        best, chosen = (
            np.full((self._holders, len(search.row_starts), self._before[-1]), np.inf),
            self._chosen[state],
        )
        _choose(search, to_go, best, chosen.reshape(best.shape))
        holder, cell = np.divmod(np.tile(self._starts, self._holders) + search.offsets[chosen], len(costs))
        self._targets[state], self._paid[state] = (
            cell * self._holders + holder,
            search.charges[chosen] + costs[cell],
        )
        return best.ravel()

    def _sweep(self, searches: list[_Search] | None) -> tuple[float, float]:
        """Once backwards round the chain's cycle, improving the policy if there are `searches`.

        Returns:
            The least and the largest change for a period, between which the gain lies.
        """
        first = self._classes[0]
        previous = self._values[first]
        for states in reversed(self._classes):
            self._values[states] = [
                self._improved(s, searches[s])
                if searches
                else self._paid[s] + self._ahead(s)[self._targets[s]]
                for s in states
            ]
        change = self._values[first] - previous
        low, high = float(change.min()), float(change.max())
        self._values[first] = previous + (1 - DAMPING) * (change - low)
        return low / len(self._classes), high / len(self._classes)

    def _settle(self) -> None:
        """Move the law to the policy's stationary one."""
        first, cells = self._classes[0], self._holders * math.prod(self._after)
        for _ in range(MAX_ROUNDS * EVALUATIONS):
            self._spend(self.model.cycle / EVALUATIONS / 2)
            previous = self._law[first]
            for states, following in zip(self._classes, [*self._classes[1:], first], strict=True):
                landed = []
                for state in states:
                    law = np.bincount(self._targets[state], self._law[state], cells)
                    landed.append(reduce(np.add, (_land(term, law) for term in self._terms[state])))
                self._law[following] = self.model.transitions[np.ix_(states, following)].T @ landed
            change = self._law[first] - previous
            self._law[first] = previous + (1 - DAMPING) * change + 1e-30  # denormal numbers are slow
            if np.abs(change).sum() < self.tolerance:
                return

    def solve_within(self, prices: Floats) -> tuple[Answer, list[Floats]]:
        """On the ranges as they are. Also return how often each member's faces are reached."""
        if not self._is_built:
            self._build(prices)
        penalties = [own.charge_overflow(own.consumption.charges(prices)) for own in self.members]
        searches = [self._search(state, prices) for state in range(self.model.states)]
        allowed, lower = self.tolerance * sum(own.typical_cost for own in self.members), -np.inf
        for _ in range(MAX_ROUNDS):
            self._spend(1)
            low, upper = self._sweep(searches)
            if upper - (lower := max(lower, low)) <= allowed:
                break
            for _ in range(math.ceil(EVALUATIONS / len(self._classes))):
                self._sweep(None)
        self._settle()

        states, cells = np.nonzero(self._law > 1e-12)
        law, firsts = self._law[states, cells], np.cumsum([0, *(len(own.fixed) for own in self._plans)])
        plans, gain, reached = firsts[states] + self._chosen[states, cells], lower, []
        made = np.concatenate([own.made for own in self._plans])[plans]
        for place, own in enumerate(self.members):
            x = self._places[place, cells % len(self._starts)]
            positions = own.positions[own.chain.firsts[x] + made[:, place]]
            gain -= float(law @ penalties[place][states, positions])
            reached.append(own.faces_reached(law, states, positions, made[:, place]))
        uses = np.hstack([own.uses for own in self._plans]) * np.bincount(plans, law, firsts[-1])
        return Answer(gain, np.add.reduceat(uses, firsts[:-1], axis=1), max(upper - lower, 0.0)), reached

    def solve(self, prices: Floats) -> Answer:
        for _ in range(MAX_WIDENINGS):
            answer, reached = self.solve_within(prices)
            widened = [own.widen(faces) for own, faces in zip(self.members, reached, strict=True)]
            if not any(widened):
                return answer
            self._is_built = False
        raise ConvergenceError("lower bound: the stock of a group of products finds no range")
