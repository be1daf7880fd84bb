"""What a back-test found, as tables and a picture."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import flexenv
from flexenv.experiments.comparison import gap
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
from flexenv.planning.assumptions import describe_capacity
from flexenv.planning.files.reading import History, account_lines, label, span
from flexenv.planning.files.words import counted
from flexenv.planning.fitting import Fit
from flexenv.planning.planners import SMOOTHING
from flexenv.planning.replay_figure import draw_replays
from flexenv.planning.service import percentage
from flexenv.problem.model import model_of
from flexenv.problem.replay import Replay
from flexenv.scoring.replays import Trajectory, batch_means
from flexenv.scoring.score import Estimate, Score
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

if TYPE_CHECKING:
    import matplotlib.figure

FORMAT_VERSION = 1
UNPREDICTED = Score(math.nan, math.nan, math.nan, math.nan, (), 0, 0, (), "")


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _shown(value: Estimate, spec: str) -> Figure:
    return with_error(*value, spec) if math.isfinite(value.half_width) else number(value.mean, spec)


@dataclass(frozen=True)
class Backtest:
    """What each policy would have cost over the later part of a history.

    Attributes:
        fit: Of the first part.
        replayed: The later part.
        seed: Of the policies' fitting.
        replays: Each policy's `production`, `inventory` and `costs`, period by period.
        foresight: The same for perfect foresight, a lower bound.
        predictions: Each policy's long-run cost if demand went on as fitted; NaN for one that forecasts.
        warnings: All that was left out or assumed.
        smoothing: The spreadsheet rule, which is always replayed.
        problem: The `Replay` that was played, on which `evaluate` scores any other policy.
    """

    fit: Fit
    replayed: History
    seed: int
    replays: Mapping[str, Trajectory]
    foresight: Trajectory
    predictions: Mapping[str, Score]
    warnings: tuple[str, ...]
    smoothing: Trajectory | None = None
    problem: Replay | None = None

    @property
    def _usual_capacities(self) -> Floats:
        return np.asarray(self.fit.instance.capacities[self.fit.season.states(self.replayed)])

    @property
    def _capacities(self) -> Floats:
        return self._usual_capacities if self.problem is None else self.problem.plant.capacity

    @property
    def _runs(self) -> dict[str, Trajectory]:
        return {**self.replays, **({SMOOTHING: self.smoothing} if self.smoothing else {})}

    @property
    def best(self) -> str:
        """The cheapest policy's name."""
        return min(self.replays, key=lambda name: self.replays[name].cost)

    @property
    def load(self) -> float:
        """Of the replayed part."""
        work = self.replayed.demand @ model_of(self.fit.instance).use
        return float(work.sum() / self._capacities.sum())

    def reset_options(self) -> dict[str, Any]:
        """Pass these to the environment's `reset` to replay the same periods."""
        if (self._capacities != self._usual_capacities).any():
            raise InputError(
                "calendar: an instance has no dates; give the family's env this result's `problem`"
            )
        return {"demand": self.replayed.demand, "demand_states": self.fit.season.states(self.replayed)}

    def _cost(self, run: Trajectory, less: Trajectory | None = None) -> Estimate:
        costs = run.costs - less.costs if less else run.costs
        return batch_means(costs.sum(axis=1), self.fit.instance.num_states)

    def _record(self, run: Trajectory) -> dict[str, Any]:
        model = model_of(self.fit.instance)
        parts = {
            "holding_cost": run.inventory.clip(min=0) * model.holding,
            "backorder_cost": (-run.inventory).clip(min=0) * model.backorder,
            **({"lost_sale_cost": run.lost * model.lost_sale} if model.loses_sales.any() else {}),
            **({"setup_cost": run.setup_costs} if model.setup_cost.any() else {}),
        }
        return {
            "cost": run.cost,
            "half_width": _finite(self._cost(run).half_width),
            **{key: float(costs.sum() / len(costs)) for key, costs in parts.items()},
            "fill_rate": run.fill_rate,
            "fill_rates": run.fill_rates.tolist(),
        }

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain data."""
        policies = []
        for name, run in self.replays.items():
            excess, predicted = self._cost(run, self.replays[self.best]), self.predictions[name]
            policies.append(
                {
                    "name": name,
                    **self._record(run),
                    "gap": gap(run.cost, self.foresight.cost),
                    "above_best": {"mean": excess.mean, "half_width": _finite(excess.half_width)},
                    "predicted_cost": _finite(predicted.cost),
                    "predicted_half_width": _finite(predicted.half_width),
                }
            )
        dated = self.replayed.dates is not None
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "seed": self.seed,
            "capacity": self.fit.instance.capacity,
            "fingerprint": self.fit.instance.fingerprint,
            "fit": self.fit.to_dict(),
            "replay": {
                "periods": len(self.replayed),
                "first": label(self.replayed, 0) if dated else None,
                "last": label(self.replayed, -1) if dated else None,
                "load": self.load,
                "capacities": self._capacities.tolist(),
                "start_inventory": model_of(self.fit.instance).start.tolist(),
            },
            "perfect_foresight": self._record(self.foresight),
            "smoothing": self._record(self.smoothing) if self.smoothing else None,
            "policies": policies,
            "warnings": list(self.warnings),
        }

    def _row(self, name: str, run: Trajectory, parts: list[str], spec: str) -> list[Cell]:
        record, blank = self._record(run), Figure("")
        figures = [*(number(record[key], spec) for key in parts), number(run.fill_rate, ".1%")]
        if run is self.foresight:
            return [name, _shown(self._cost(run), spec), blank, blank, *figures, blank]
        score, best = self.predictions.get(name, UNPREDICTED), self.replays[self.best]
        predicted = with_error(score.cost, score.half_width, spec) if score.stable else Figure("unstable")
        return [
            name,
            _shown(self._cost(run), spec),
            Figure("best", 0.0, 0.0) if name == self.best else _shown(self._cost(run, best), spec),
            _shown(self._cost(run, self.foresight), spec),
            *figures,
            blank if score is UNPREDICTED else predicted,
        ]

    def table(self) -> Table:
        """A row for each policy, the cheapest first."""
        instance, period = self.fit.instance, self.replayed.period
        spec = "z" + cost_spec(10 * self.replays[self.best].cost)
        runs = [
            *sorted(self.replays.items(), key=lambda item: item[1].cost),
            ("(perfect foresight)", self.foresight),
        ]
        if self.smoothing and self.smoothing not in self.replays.values():
            runs.append((f"({SMOOTHING})", self.smoothing))
        parts = [key for key in self._record(self.foresight) if key.endswith("_cost")]
        headings = [key.removesuffix("_cost").replace("_", " ") for key in parts]
        columns = ["policy", "cost", "above best", "above foresight", *headings, "fill rate", "predicted"]
        notes = [
            *(
                line
                for line in account_lines(self.replayed)
                if line.startswith(("Layout", "Columns", "Products"))
            ),
            f"Fitted on: {span(self.fit.history)}; load {instance.load:.1%}",
            f"Season: {self.fit.season.name or 'none'} ({self.fit.season_reason})",
            f"Replayed: {span(self.replayed)}; load {self.load:.1%}",
            "Intervals are 95%, from batches of the one replay; differences are paired.",
            "'predicted' is the long-run cost if demand had gone on as fitted.",
        ]
        if instance.features:
            notes.append("Perfect foresight may split units and set-ups, so it is a lower bound and no plan.")
        if changed := int((self._capacities != self._usual_capacities).sum()):
            notes.append(f"The calendar changes the capacity of {counted(changed, period)}.")
        capacity = describe_capacity(instance.capacities, self.fit.season.phases)
        title = f"{instance.name}: mean cost a {period} at capacity {capacity}, seed {self.seed}"
        return Table(columns, [self._row(name, run, parts, spec) for name, run in runs], title, notes)

    def fill_table(self) -> Table:
        """Each product's fill rate under each policy, beside any service level and its implied cost."""
        runs = dict(sorted(self._runs.items(), key=lambda item: item[1].cost))
        sold, notes = self.replayed.demand.any(axis=0), []
        columns: dict[str, list[Cell]] = {}
        if (levels := self.fit.service_levels) is not None:
            costs = model_of(self.fit.instance).shortage
            columns["service level"] = [percentage(each) for each in levels.tolist()]
            columns["shortage cost"] = [number(each, ",.10g") for each in costs.tolist()]
            notes.append("The shortage costs are those that the service levels imply on the first part.")
        rates = [map(percentage, np.where(sold, run.fill_rates, np.nan).tolist()) for run in runs.values()]
        rows = list(zip(self.replayed.products, *columns.values(), *rates, strict=True))
        return Table(["product", *columns, *runs], rows, "The share of demand met from stock at once", notes)

    def figure(self) -> "matplotlib.figure.Figure":
        """Stock, production against capacity, and cost over time."""
        plant = model_of(self.fit.instance).plant
        return draw_replays(plant, self.replayed, self._capacities, self._runs, self.best, self.foresight)

    def __str__(self) -> str:
        return f"{self.table()}\n{self.fill_table()}"
