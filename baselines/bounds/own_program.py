"""One product's dynamic program when it pays prices for what it shares with the others.

With backorders its state is its inventory position. With lost sales it is the stock and every order under
way. Where those do not fit, the lead time is shortened, which cannot raise the cost: the product could always
hold its orders back.
"""

import math
from typing import NamedTuple

import numpy as np

from flexenv.baselines.bounds.lattice import demand_grain, level_costs, product_lattice, shortages
from flexenv.baselines.bounds.resources import Consumption, carries_setup
from flexenv.baselines.bounds.sweeps import Chain, Solution, solve_chain
from flexenv.plant.quantities import smallest_batch
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError

RARE = 1e-4  # the share of periods that may reach a face of the range
MAX_WIDENINGS = 30


class Effort(NamedTuple):
    resolution: float  # lattice points in a standard deviation
    points: int  # at most, along the stock's range
    cells: float  # at most, after production, with orders under way
    tolerance: float  # of the product's cost
    easing: int = 2  # lattice steps to which limits are eased; 2 lets `lattice_error` keep the same limits


class Answer(NamedTuple):
    gain: float  # no policy of the product's own costs less, prices included
    usage: Floats  # [resource, demand state], of the best one
    span: float = 0.0  # how much more than `gain` the best one may cost


def has_steady_demand(model: Model, product: int) -> bool:
    first, *others = (row[product] for row in model.marginals)
    return all(
        np.array_equal(law.values, first.values) and np.array_equal(law.survival, first.survival)
        for law in others
    )


def longest_run(model: Model, product: int) -> float:
    """A quantity that no sensible lot exceeds, however dear its set-up."""
    plant, longest = model.plant, math.inf
    if not plant.carryover:
        longest = plant.capacity.max() / plant.use[product]
    elif plant.products == 1:  # it is set up once and for all
        longest = 0.0
    if plant.loses_sales[product]:  # further units would cost more to hold than to do without
        longest = min(
            longest, model.mean[:, product].max() * plant.shortage[product] / plant.holding[product]
        )
    return float(longest)


def least_batch(model: Model, product: int) -> float:
    """0 for a product without batches, in whole units too."""
    plant = model.plant
    return (
        smallest_batch(plant, product) if plant.min_batch[product] or plant.batch_multiple[product] else 0.0
    )


def _branch(counts: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each row `counts` successors. Return where each row's start, and each one's row and number."""
    starts, rows = np.append(0, counts.cumsum()), np.repeat(np.arange(len(counts)), counts)
    return starts, rows, np.arange(starts[-1]) - starts[rows]


def _cells(lead: int, top: int, order: int) -> float:
    """The ways to hold a stock and `lead` orders, with a position of at most `top`."""
    counts = np.ones(top + 1)
    for _ in range(lead):
        counts = np.convolve(counts, np.ones(order + 1))[: top + 1]
    return float(counts.sum())


def _pipelines(lead: int, top: int, order: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """A chain's `firsts`, `floors` and `heights`, the position after production, and each x's `codes`."""
    codes = sums = np.zeros(1, np.int64)  # the later arrivals, as the digits of a number
    for _ in range(lead - 1):
        _, rows, amounts = _branch(np.minimum(order, top - sums) + 1)
        codes, sums = codes[rows] * (order + 1) + amounts, sums[rows] + amounts
    offsets, queues, stocks = _branch(top - sums + 1)
    positions = sums[queues] + stocks
    firsts, states, made = _branch(np.minimum(order, top - positions) + 1)
    soonest, later = np.divmod(codes[queues[states]] * (order + 1) + made, (order + 1) ** (lead - 1))
    return (
        firsts,
        offsets[np.searchsorted(codes, later)] + soonest,
        stocks[states],
        positions[states] + made,
        codes[queues],
    )


class OwnProgram:
    """Its range widens whenever the best policy reaches a face."""

    def __init__(self, model: Model, product: int, effort: Effort, like: "OwnProgram | None" = None) -> None:
        """`like` is a solved program, whose range is the first guess."""
        self.model, self.product, self.effort = model, product, effort
        economic = math.sqrt(
            2 * model.setup_cost[product] * model.long_run_mean[product] / model.holding[product]
        )
        self._lot = max(min(economic, longest_run(model, product)), least_batch(model, product))
        self.stretch: Floats = np.ones(3) if like is None else like.stretch.copy()  # of `_range`
        self._build(*self._lattice())

    def _range(self, lead: int) -> Floats:
        """The deepest backlog, the highest position and the largest order."""
        model, n = self.model, self.product
        peak, scale, lot = model.mean[:, n].max(), model.scale[n], self._lot
        safety = max((model.newsvendor - model.mean)[:, n].max(), 0) * math.sqrt(lead + 1)
        burst = max(float(row[n].exceeded_with(RARE)) for row in model.marginals)
        depth = 0 if model.loses_sales[n] else burst + lot * math.sqrt(model.holding[n] / model.shortage[n])
        top = (lead + 2) * peak + safety + 1.5 * scale + 1.3 * lot
        return np.asarray(self.stretch * [depth, top, peak + 2.5 * scale + 1.5 * lot])

    def _lattice(self) -> tuple[int, float]:
        """The lead time that fits, and the step."""
        model, n, effort = self.model, self.product, self.effort
        lead, most = int(model.lead_time[n]), (model.capacity - model.setup_time[n]) / model.use[n]
        for kept in range(min(lead, 12) if model.loses_sales[n] else lead, -1, -1):
            is_piped = model.loses_sales[n] and kept > 0
            depth, top, order = self._range(kept)
            resolution = min(effort.resolution, 4) if is_piped and kept > 1 else effort.resolution
            step = max(model.scale[n] / resolution, (depth + top) / effort.points)
            if model.whole_units and step < 1.6:
                step = 1.0
            elif (grain := demand_grain(model, n)) > step:
                step = grain / (2 * math.ceil(grain / step / 2))
            elif most > 2 * step:
                step = most / (2 * math.ceil(most / step / 2))
            order = min(order, model.capacity / model.use[n])
            if not is_piped or _cells(kept, math.ceil(top / step), math.ceil(order / step)) <= effort.cells:
                break
        return kept, float(step)

    def _build(self, lead: int, step: float, grain: float | None = None) -> None:
        model, n = self.model, self.product
        self.lead, self.step = lead, step
        self.is_whole = bool(lead == model.plant.lead_time[n])  # not shortened
        self.is_exact = model.whole_units and step == 1
        grain = grain or (0 if self.is_exact else self.effort.easing * step)
        depth, top, order = np.ceil(self._range(lead) / step).astype(int).tolist()
        most = math.ceil(model.capacity / model.use[n] / step + grain / step)
        self.levels = step * np.arange(-depth, top + 1, dtype=float)
        self.is_piped = bool(model.loses_sales[n] and lead)
        order = min(order if self.is_piped else depth + top, most)
        self.order = order
        self._is_order_cut = self.is_piped and order < most
        quantities = step * np.arange(order + 1, dtype=float)
        self.consumption = Consumption(model, n, quantities, grain, grain / self.effort.easing)
        if self.is_piped:
            firsts, floors, heights, self.positions, self.codes = _pipelines(lead, top, order)
            ends = firsts[1:]
        else:
            firsts = heights = self.positions = np.arange(len(self.levels))
            self.codes = np.zeros_like(firsts)
            floors, ends = np.zeros_like(firsts), np.full_like(firsts, len(firsts))

        # Orders held back meet later demand. That is a fixed shift of a season, and nothing to steady demand.
        shift = np.linalg.matrix_power(model.transitions, int(model.lead_time[n]) - lead)
        self._is_untimed = not (has_steady_demand(model, n) or (shift.max(axis=1) == 1).all())
        met = np.arange(model.states) if self._is_untimed else shift.argmax(axis=1)
        laws = [product_lattice(model, int(s), n, step, (depth + top + 1) * step).trimmed() for s in met]
        masses = np.zeros((model.states, 1 + max(law.first + len(law.masses) for law in laws)))
        for row, law in zip(masses, laws, strict=True):
            row[law.first : law.first + len(law.masses)] = law.masses
        tails = masses[:, ::-1].cumsum(axis=1)[:, ::-1].copy()
        self._costs = level_costs(model, n, self.levels, step)[met]
        self._forgiven = np.array(
            [shortages(row[n], self.levels - self.levels[0]) for row in model.marginals]
        )
        self._forgiven *= not model.loses_sales[n]
        costs = self._costs.take(heights, axis=1)
        self.chain = Chain(
            firsts[: len(ends)],
            ends,
            floors,
            heights,
            costs,
            masses[:, -2::-1].copy(),
            tails,
            model.transitions,
        )
        self.solution = Solution.blank(self.chain, 1 + carries_setup(model), model.state_law)
        self.to_go = self.solution.to_go  # [demand state, set up afterwards, y]

    @property
    def typical_cost(self) -> float:
        """Of a period; tolerances are shares of it."""
        model, n = self.model, self.product
        stock = model.state_law @ self._costs.min(axis=1) + model.holding[n] * model.scale[n] / 100
        setups = model.setup_cost[n] * model.long_run_mean[n] / self._lot if self._lot else 0.0
        if model.loses_sales[n]:
            setups = min(setups, model.shortage[n] * model.long_run_mean[n])
        return float(stock + setups + model.holding[n] * self._lot / 2)

    def charge_overflow(self, charges: Floats) -> Floats:
        """Backlog that falls out of the range must not be a way around the prices, so the chain charges it.

        Returns:
            That charge, [demand state, position].
        """
        unit = (charges[:, 0, 0, 1:] / (self.step * np.arange(1, charges.shape[3]))).min(initial=np.inf)
        penalties = self._forgiven * (self.model.shortage[self.product] + (unit if unit < np.inf else 0.0))
        if not self.is_piped:
            self.chain.costs[:] = self._costs + penalties
        return np.asarray(penalties)

    def faces_reached(self, law: Floats, state: Ints, positions: Ints, made: Ints) -> Floats:
        """How often a policy reaches the deepest backlog, the highest position and the largest order."""
        model, n = self.model, self.product
        increment = max(model.plant.batch_multiple[n], self.step)
        reached = [
            self._forgiven[state, positions] / model.scale[n],
            (self.levels[positions] > self.levels[-1] - max(model.mean[:, n].max(), increment)) & (made > 0),
            (made > self.order - increment / self.step) & (made > 0) & self._is_order_cut,
        ]
        return np.array([(law * each).sum() for each in reached])

    def widen(self, reached: Floats) -> bool:
        """Move the faces that are reached more than rarely, and say whether there were any."""
        if is_narrow := bool((reached > RARE).any()):
            self.stretch *= np.where(reached > RARE, [1.6, 1.25, 1.3], 1)
            self._build(*self._lattice())
        return is_narrow

    def solve_within(self, prices: Floats) -> tuple[Answer, Floats]:
        """On the range as it is. Also return how often each face is reached."""
        chain, solution, charges = self.chain, self.solution, self.consumption.charges(prices)
        payers = np.indices(charges.shape)[0]
        if self._is_untimed:  # an order held back could have been made in any state, so it pays the least
            payers[:] = charges.argmin(axis=0)
            charges[:] = charges.min(axis=0)
        penalties = self.charge_overflow(charges)
        lower, upper = solve_chain(
            chain, charges, solution, self.effort.tolerance * self.typical_cost, RARE / 50
        )

        law, after, made = solution.law, solution.kept, solution.made
        state, before, x = np.ix_(*map(np.arange, law.shape))
        choices = np.ravel_multi_index(
            (payers[state, before, after, made], before, after, made), charges.shape
        )
        frequencies = np.bincount(choices.ravel(), law.ravel(), charges.size).reshape(charges.shape)
        positions = self.positions[chain.firsts[x] + made]
        gain = lower - float((law * penalties[state, positions]).sum())
        answer = Answer(gain, self.consumption.usage(frequencies.astype(float)), max(upper - lower, 0.0))
        return answer, self.faces_reached(law, state, positions, made)

    def solve(self, prices: Floats) -> Answer:
        for _ in range(MAX_WIDENINGS):
            answer, reached = self.solve_within(prices)
            if not self.widen(reached):
                return answer
        raise ConvergenceError(
            f"lower bound: the stock of products[{self.product}] finds no range; lower the load"
        )

    def lattice_error(self, prices: Floats, gain: float) -> float:
        """Generously, what the lattice has added to the `gain` just found. The program is left coarser."""
        if self.is_exact:
            return 0.0
        # Missing the best level costs what the curvature says, even where two lattices miss it alike.
        bends = [np.diff(own[max(own.argmin() - 2, 0) :][:5], 2).max(initial=0) for own in self._costs]
        self._build(self.lead, 2 * self.step, 2 * self.step)
        # The change is three times the error, if that is of second order.
        change = abs(self.solve_within(prices)[0].gain - gain)
        return max(2 * change / 3, float(self.model.state_law @ bends) / 6)
