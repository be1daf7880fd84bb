"""`sweep_capacity`: long-run cost against capacity, and so what one more unit is worth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.comparison import gap
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
from flexenv.planning.fitting import rounded_capacity
from flexenv.planning.planners import policy_name
from flexenv.planning.plans import policy_on
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.instance import Instance, mean_capacity
from flexenv.problem.model import model_of
from flexenv.scoring.evaluation import default_periods, evaluate
from flexenv.scoring.rollout import MAX_RELAXATION, warm_up_periods
from flexenv.scoring.score import Estimate, Score, estimate
from flexenv.support.errors import InputError, UnsupportedError
from flexenv.support.figures import COLUMN_WIDTH, line_styles, new_figure
from flexenv.support.progress import progress
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    import matplotlib.figure

FORMAT_VERSION = 1
MAX_CAPACITIES = 50
SLACKS = (0.5, 0.75, 1.25, 1.6, 2.2)  # of the default sweep, as multiples of today's spare capacity


@dataclass(frozen=True)
class CapacitySweep:
    """Entries follow `capacities`, which rise and include the instance's own. A missing bound is NaN."""

    instance: Instance
    policy: str
    seed: int
    capacities: tuple[float, ...]
    scores: tuple[Score, ...]
    lower_bounds: tuple[float, ...]

    @property
    def savings(self) -> list[Estimate | None]:
        """Saved each period by a unit added, on the way to the next capacity; paired on common demand."""
        steps = zip(pairwise(self.scores), np.diff(self.capacities), strict=True)
        return [
            estimate(np.subtract(low.samples, high.samples) / step) if low.stable and high.stable else None
            for (low, high), step in steps
        ] + [None]

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain data."""
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "instance": self.instance.name,
            "policy": self.policy,
            "seed": self.seed,
            "sweep": [
                {
                    "capacity": capacity,
                    "load": self.instance.load * mean_capacity(self.instance) / capacity,
                    "cost": score.cost if score.stable else None,
                    "half_width": score.half_width if score.stable else None,
                    "lower_bound": bound if math.isfinite(bound) else None,
                    "gap": gap(score.cost, bound) if math.isfinite(bound) else None,
                    "saving_per_unit": saving.mean if saving else None,
                    "saving_half_width": saving.half_width if saving else None,
                }
                for capacity, score, bound, saving in zip(
                    self.capacities, self.scores, self.lower_bounds, self.savings, strict=True
                )
            ],
        }

    def table(self) -> Table:
        """A row for each capacity."""
        spec, savings = (
            cost_spec(10 * np.nan_to_num(self.lower_bounds[0], nan=self.scores[0].cost)),
            self.savings,
        )
        saving_spec = "z" + cost_spec(10 * max((abs(saving.mean) for saving in savings if saving), default=1))
        rows: list[list[Cell]] = [
            [
                number(point["capacity"], ",.10g", bold=point["capacity"] == self.instance.capacity),
                number(point["load"], ".1%"),
                with_error(score.cost, score.half_width, spec) if score.stable else Figure("unstable"),
                number(point["lower_bound"], spec),
                number(point["gap"], "z.1%"),
                with_error(*saving, saving_spec) if saving else Figure(""),
            ]
            for point, score, saving in zip(self.to_dict()["sweep"], self.scores, savings, strict=True)
        ]
        notes = [
            "Long-run average cost with 95% intervals. A saving is the mean over the step to the next row."
        ]
        now = self.capacities.index(mean_capacity(self.instance))
        if saving := savings[now]:
            notes.append(
                f"From {self.capacities[now]:,.10g} to {self.capacities[now + 1]:,.10g}, one more unit of "
                f"capacity saves {with_error(*saving, saving_spec).text} a period."
            )
        columns = ["capacity", "load", "cost", "lower bound", "gap to bound", "saving per added unit"]
        return Table(columns, rows, f"{self.instance.name}: cost against capacity, by {self.policy}", notes)

    def figure(self) -> "matplotlib.figure.Figure":
        """Cost against capacity, and the saving from each added unit."""
        figure = new_figure(2 * COLUMN_WIDTH, 2.8)
        costs, worth = figure.subplots(1, 2, sharex=True)
        style = line_styles(1)[0]
        points = [
            (c, s.cost, s.half_width) for c, s in zip(self.capacities, self.scores, strict=True) if s.stable
        ]
        steps = [
            ((low + high) / 2, *saving, (high - low) / 2)
            for (low, high), saving in zip(pairwise(self.capacities), self.savings, strict=False)
            if saving
        ]
        if points:
            costs.errorbar(*zip(*points, strict=True), label=for_matplotlib(self.policy), **style)
        if steps:
            worth.errorbar(*zip(*steps, strict=True), **{**style, "linestyle": "none"})
        costs.plot(
            self.capacities, self.lower_bounds, color="0.75", linewidth=3, zorder=0, label="lower bound"
        )
        for axes, quantity in ((costs, "long-run average cost"), (worth, "saving per added unit")):
            axes.axvline(
                mean_capacity(self.instance), color="0.4", linestyle=":", linewidth=1, label="capacity now"
            )
            axes.set(xlabel="capacity", ylabel=quantity)
        worth.axhline(0, color="0.75", linewidth=0.6)
        costs.legend(frameon=False, fontsize=7)
        figure.suptitle(for_matplotlib(self.instance.name))
        return figure

    def __str__(self) -> str:
        return str(self.table())


def _suits(instance: Instance, capacity: float) -> bool:
    """With set-up times, a little less capacity may be too little."""
    try:
        return bool(instance.replace(capacity=capacity))
    except InputError:
        return False


def _lower_bound(instance: Instance) -> float:
    try:
        return baselines.lower_bound(instance).cost
    except UnsupportedError:
        return math.nan


def at_capacities(instance: Instance, capacities: Sequence[float] | None) -> list[Instance]:
    """Raises before any long work if a capacity cannot be simulated."""
    model = model_of(instance)
    warm_up_periods(model)
    if "capacity" in model.features:
        raise UnsupportedError(
            "sweep: it varies one capacity, and this instance has a list of them; give it one"
        )
    if capacities is None:
        room = max(model.margin, 0.1 * model.capacity * model.loses_sales.any())
        slacks = [s for s in SLACKS if model.relaxation / s**2 < MAX_RELAXATION / 5 or s > 1]
        steps = [float(f"{model.capacity + (s - 1) * room:.4g}") for s in slacks]
        capacities = [each for step in steps if _suits(instance, each := rounded_capacity(instance, step))]
        capacities += [model.capacity + 1] * (model.whole_units and max(capacities) <= model.capacity)
    if not 1 <= len(capacities) <= MAX_CAPACITIES:
        raise InputError(f"sweep: give 1 to {MAX_CAPACITIES} capacities, not {len(capacities):,}")
    try:
        instances = {each: instance.replace(capacity=each) for each in {*capacities, model.capacity}}
        ordered = sorted(instances.values(), key=mean_capacity)
        warm_up_periods(model_of(ordered[0]))
    except InputError as error:
        raise type(error)(f"sweep: {error}") from None
    return ordered


def sweep_capacity(
    instance: InstanceLike, capacities: Sequence[float] | None = None, policy: Any = "tuned", *, seed: int = 0
) -> CapacitySweep:
    """Fit and score a policy at each of several capacities, on the same demand.

    Args:
        instance: An instance with one capacity, or its name or file.
        capacities: By default five round the instance's own.
        policy: A baseline's name. An agent must suit each capacity, so give a function that makes it from
            an `instance`.
        seed: Of fitting and of demand.
    """
    instance, seed = load_instance(instance), check_seed(seed)
    instances = at_capacities(instance, capacities)
    periods = default_periods(model_of(instances[0]))  # one length for all, so that they meet the same demand
    scores, bounds = [], []
    with progress("capacities", len(instances), "capacities") as bar:
        for each in instances:
            scores.append(evaluate(policy_on(policy, each, seed), each, seed=seed, periods=periods))
            bounds.append(_lower_bound(each))
            bar.update()
    swept = tuple(map(mean_capacity, instances))
    return CapacitySweep(instance, policy_name(policy), seed, swept, tuple(scores), tuple(bounds))
