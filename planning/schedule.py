"""A plan from a forecast, as tables and a picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import flexenv
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number
from flexenv.planning.files.periods import WEEKDAY_NAMES, weekdays
from flexenv.planning.files.reading import History, account_lines, account_record
from flexenv.planning.replay import Replay
from flexenv.planning.replay_figure import date_axis
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.support.compiled import Floats, Ints
from flexenv.support.figures import COLUMN_WIDTH, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    import matplotlib.figure

FORMAT_VERSION = 1
RANGE = 0.8  # the chance that demand falls inside a range
DRAWN = 6  # products


@dataclass(frozen=True, eq=False)
class Schedule:
    """`expected` follows the plan through the coming periods as if demand met the forecast."""

    source: History  # the history, or else the forecast
    has_history: bool
    origin: str
    plant: Plant
    stock: Stock
    starts: Ints
    capacities: Floats
    expected: Replay
    ranges: Floats  # [low or high, period, product], and last the total load
    stockout_chances: Floats  # in the period in which this one's production arrives
    warnings: tuple[str, ...]

    @property
    def production(self) -> Floats:
        """What to make now."""
        return np.asarray(self.expected.production[0])

    @property
    def forecast(self) -> Floats:
        """[period, product]."""
        return self.expected.demand

    def _label(self, period: int) -> str:
        start = self.starts[period]
        weekday = f"{WEEKDAY_NAMES[weekdays(start)]} " * (self.source.period == "day")
        return weekday + self.source.calendar.show(start)

    def _products(self) -> dict[str, Floats]:
        return {
            "inventory": self.stock.inventory,
            "on_order": self.stock.pipeline.sum(axis=1),
            "production": self.production,
            "forecast": self.forecast[0],
            "low": self.ranges[0, 0, :-1],
            "high": self.ranges[1, 0, :-1],
            "stockout_chance": self.stockout_chances,
        }

    def _periods(self) -> dict[str, Floats]:
        return {
            "demand": self.forecast @ self.plant.capacity_use,
            "low": self.ranges[0, :, -1],
            "high": self.ranges[1, :, -1],
            "capacity_used": self.expected.capacity_used,
            "capacity": self.capacities,
            "stock": self.expected.inventory.clip(min=0).sum(axis=1),
            "short": (self.expected.lost - self.expected.inventory.clip(max=0)).sum(axis=1),
        }

    def to_dict(self) -> dict[str, Any]:
        products, periods = self._products(), self._periods()
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "policy": "forecast",
            "read": account_record(self.source),
            "range": RANGE,
            "capacity": float(self.capacities[0]),
            "capacity_used": float(self.expected.capacity_used[0]),
            "products": [
                {"name": name, **{key: float(values[n]) for key, values in products.items()}}
                for n, name in enumerate(self.source.products)
            ],
            "periods": [
                {
                    "period": self.source.calendar.show(start),
                    **{key: float(values[period]) for key, values in periods.items()},
                    "production": self.expected.production[period].tolist(),
                    "forecasts": self.forecast[period].tolist(),
                    "lows": self.ranges[0, period, :-1].tolist(),
                    "highs": self.ranges[1, period, :-1].tolist(),
                }
                for period, start in enumerate(self.starts)
            ],
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        """What to make now."""
        amount = "z" + cost_spec(100 * self.forecast.mean())
        units = "z,.0f" if self.plant.whole_units else amount
        headings = ["stock", "on order", "produce", "forecast", "low", "high", "runs out"]
        specs = [units] * 3 + [amount] * 3 + [".0%"]
        columns = {
            heading: [number(value, spec) for value in values.tolist()]
            + [number(float(values.sum()), spec) if heading in headings[:4] else Figure("")]
            for heading, spec, values in zip(headings, specs, self._products().values(), strict=True)
            if heading != "on order" or self.plant.depth > 1
        }
        rows: list[list[Cell]] = list(
            map(list, zip([*self.source.products, "(total)"], *columns.values(), strict=True))
        )
        when = (
            f"the {self.source.period} in which this production arrives"
            if self.plant.depth > 1
            else "the period planned"
        )
        notes = [
            *(line for line in account_lines(self.source) if not line.startswith(("File", "Gaps"))),
            f"Demand falls between low and high {RANGE:.0%} of the time.",
            f"'runs out' is the chance of a shortage in {when}.",
        ]
        return Table(
            ["product", *columns],
            rows,
            f"{self.source.name}: plan for {self._label(0)}, from {self.origin}",
            notes,
        )

    def load_table(self) -> Table:
        spec = "z" + cost_spec(100 * self.capacities.max())
        rows: list[list[Cell]] = []
        for period, figures in enumerate(np.array(list(self._periods().values())).T.tolist()):
            cells = [number(value, spec) for value in figures]
            load = number(figures[3] / figures[4] if figures[4] else None, ".0%")
            rows.append([self._label(period), *cells[:5], load, *cells[5:]])
        columns = [
            self.source.period,
            "demand",
            "low",
            "high",
            "produce",
            "capacity",
            "load",
            "stock",
            "short",
        ]
        notes = [f"Later rows hold if demand meets the forecast: plan again each {self.source.period}."]
        if self.plant.setup_time.any() or (self.plant.capacity_use != 1).any():
            notes.append("Demand and production are in units of capacity, and production includes set-ups.")
        return Table(columns, rows, "The load ahead", notes)

    def figure(self) -> "matplotlib.figure.Figure":
        """The load on the coming periods, and the forecasts of the products that take most of it."""
        drawn = np.sort(
            np.argsort(-self.forecast.sum(axis=0) * self.plant.capacity_use, kind="stable")[:DRAWN]
        )
        columns = min(len(drawn), 2 if len(drawn) == 4 else 3)
        rows = -(-len(drawn) // columns)
        figure = new_figure(2 * COLUMN_WIDTH, 2.4 + 1.5 * rows)
        grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.5] + [1] * rows)
        past = self.source[-max(2 * len(self.starts), 24) :] if self.has_history else self.source[:0]
        unit = np.int64 if self.source.dates is None else "datetime64[D]"
        before, coming = past.starts.astype(unit), self.starts.astype(unit)
        step = np.diff(self.source.starts).min()
        load, totals = figure.add_subplot(grid[0, :]), self._periods()

        load.bar(coming, totals["capacity_used"], 0.7 * step, color="0.78", label="planned production")
        load.bar(coming[:1], totals["capacity_used"][:1], 0.7 * step, color="#e69f00", label="make now")
        spans = [
            (totals["demand"] - totals["low"]).clip(min=0),
            (totals["high"] - totals["demand"]).clip(min=0),
        ]
        load.errorbar(
            coming,
            totals["demand"],
            spans,
            fmt="o",
            ms=3,
            lw=0.9,
            color="#0072b2",
            label=f"forecast, {RANGE:.0%} range",
        )
        load.plot(coming, self.capacities, "k--", lw=0.9, drawstyle="steps-mid", label="capacity")
        load.set_ylabel(f"capacity a {self.source.period}")
        load.legend(
            loc="lower left", bbox_to_anchor=(0, 0.98), ncols=4, frameon=False, fontsize=7, borderaxespad=0
        )
        for place, n in enumerate(drawn.tolist()):
            axes = figure.add_subplot(grid[1 + place // columns, place % columns])
            axes.plot(before, past.demand[:, n], color="0.35", lw=0.8)
            axes.fill_between(coming, *self.ranges[:, :, n], color="#9ecae1", lw=0)
            axes.plot(coming, self.forecast[:, n], ".-", color="#0072b2", lw=1, ms=2)
            axes.set_title(for_matplotlib(f"{self.source.products[n]:.30}"), pad=2)
        for axes in figure.axes:
            axes.set_ylim(bottom=0)
            axes.yaxis.set_major_formatter("{x:,.10g}")
            date_axis(axes, self.source, 9 if axes is load else 5)
        of_all = f"; the {DRAWN} largest of {len(self.source.products):,} products" * (
            len(self.source.products) > DRAWN
        )
        figure.suptitle(for_matplotlib(f"{self.source.name}: plan from {self.origin}{of_all}"))
        return figure

    def __str__(self) -> str:
        return f"{self.table()}\n{self.load_table()}"
