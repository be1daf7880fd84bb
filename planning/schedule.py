"""A schedule for the coming periods, as tables, files and a picture."""

import csv
import io
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import flexenv
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number
from flexenv.planning import shop_floor
from flexenv.planning.coming_demand import RANGE
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.periods import WEEKDAY_NAMES, weekdays
from flexenv.planning.files.reading import History, account_lines, account_record
from flexenv.planning.files.words import counted, some
from flexenv.planning.schedule_figure import draw_schedule
from flexenv.planning.seasons import MONTH_NAMES
from flexenv.planning.service import percentage
from flexenv.planning.workbook import Sheet, workbook_bytes
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.scoring.replays import Trajectory
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError
from flexenv.support.files import check_writable, write_atomic
from flexenv.support.text import for_csv

if TYPE_CHECKING:
    import matplotlib.figure

FORMAT_VERSION = 1
CSV_COLUMNS = ("date", "product", "produce", "forecast", "arrivals", "stock")
GRID_PERIODS = 7  # in one table of the terminal
MOST_SHORTAGES = 12  # that the terminal lists


def check_schedule_path(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"schedule: end the name {path} with .csv or .xlsx")
    check_writable(path, overwrite=overwrite)


def _amount(value: float, decimals: int, *, dash: bool = False) -> Figure:
    """A dash for nothing lets the lots stand out."""
    value = round(float(value), decimals) + 0.0
    return Figure("-", 0.0) if dash and not value else number(value, f",.{decimals}f")


@dataclass(frozen=True, eq=False)
class Schedule:
    """What to make in each coming period, if demand meets the forecast. Only the first is to be acted on.

    Attributes:
        source: The history, or else the forecast.
        has_history: Which of the two it is.
        origin: Where the forecast came from, in words.
        plant: The costs and limits, with any shortage costs that a service level implies.
        stock: Now: `inventory` [product], `pipeline` [product, periods from now] and `setup`.
        starts: Each period's first day since 1970, or its number where there are no dates.
        capacities: Each period's.
        expected: The `production`, `inventory` and `lost` sales, each [period, product].
        ranges: Of demand, [low or high, period, product], and last of the capacity that it takes.
        stockout_chances: Of a shortage from now until this period's production has arrived.
        warnings: All that was left out or assumed.
        policy: The planner's name.
        is_default: Whether it was chosen for the user.
        later_orders: Open orders beyond the pipeline, [periods from now, product].
        arrivals: Open orders and planned production, by the period in which they arrive.
        setups: The product that is set up before each period and after the last, or -1.
        service_levels: The fill rates asked for, NaN for a product without one; or None.
    """

    source: History
    has_history: bool
    origin: str
    plant: Plant
    stock: Stock
    starts: Ints
    capacities: Floats
    expected: Trajectory
    ranges: Floats
    stockout_chances: Floats
    warnings: tuple[str, ...]
    policy: str = "forecast"
    is_default: bool = False
    later_orders: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    arrivals: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    setups: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    service_levels: Floats | None = None

    @property
    def production(self) -> Floats:
        """What to make now."""
        return np.asarray(self.expected.production[0])

    @property
    def forecast(self) -> Floats:
        """[period, product]."""
        return self.expected.demand

    @cached_property
    def _decimals(self) -> list[int]:
        return [int(each) for each in shop_floor.quantity_decimals(self.plant)]

    @cached_property
    def _fine_decimals(self) -> list[int]:
        return [int(each) for each in np.maximum(shop_floor.forecast_decimals(self.plant), self._decimals)]

    @cached_property
    def _lots(self) -> Floats:
        return shop_floor.rounded_down(self.expected.production, np.array(self._decimals))

    @cached_property
    def _load_decimals(self) -> int:
        most = max(self.expected.capacity_used.max(), (self.forecast @ self.plant.use).max())
        return int(cost_spec(100 * most)[2:-1])

    def _label(self, period: int) -> str:
        start = self.starts[period]
        weekday = f"{WEEKDAY_NAMES[weekdays(start)]} " * (self.source.period == "day")
        return weekday + self.source.calendar.show(start)

    def _heading(self, period: int) -> str:
        if self.source.dates is None:
            return str(self.starts[period])
        day = self.starts[period].astype("datetime64[D]").item()
        if self.source.calendar.unit == "month":
            return f"{MONTH_NAMES[day.month - 1]} {day.year}"
        weekday = f"{WEEKDAY_NAMES[day.weekday()]} " * (self.source.period == "day")
        return f"{weekday}{day.day} {MONTH_NAMES[day.month - 1]}"

    def _products(self) -> dict[str, Floats]:
        return {
            "inventory": self.stock.inventory,
            "on_order": self.stock.pipeline.sum(axis=1) + self.later_orders.sum(axis=0),
            "production": self.production,
            "forecast": self.forecast[0],
            "low": self.ranges[0, 0, :-1],
            "high": self.ranges[1, 0, :-1],
            "stockout_chance": self.stockout_chances,
        }

    def _service(self) -> dict[str, Floats]:
        if self.service_levels is None:
            return {}
        return {"service_level": self.service_levels, "shortage_cost": self.plant.shortage}

    def _periods(self) -> dict[str, Floats]:
        return {
            "demand": self.forecast @ self.plant.use,
            "low": self.ranges[0, :, -1],
            "high": self.ranges[1, :, -1],
            "capacity_used": self.expected.capacity_used,
            "capacity": self.capacities,
            "stock": self.expected.inventory.clip(min=0).sum(axis=1),
            "short": (self.expected.lost - self.expected.inventory.clip(max=0)).sum(axis=1),
        }

    def _runs(self) -> list[shop_floor.Run]:
        return shop_floor.running_order(self.plant, self.expected, self.stock.inventory, self.setups)

    def service_warnings(self) -> list[str]:
        """A line if the schedule misses a service level though demand meets the forecast."""
        if self.service_levels is None:
            return []
        rates, names = self.expected.fill_rates, self.source.products
        # Lots make a short schedule's fill rate lumpy, so only twice the allowed shortage counts.
        if not (missed := np.flatnonzero(1 - rates > 2 * (1 - self.service_levels))).size:
            return []
        causes = [
            each.cause for each in shop_floor.shortages(self.plant, self.expected) if each.product in missed
        ]
        is_capacity = any("capacity" in cause for cause in causes)
        listed = some(f"{names[n]} ({rates[n]:.0%})" for n in missed)
        return [
            f"In the {counted(len(self.starts), self.source.period)} shown, this schedule misses the service "
            f"level of {listed}{', for want of capacity' * is_capacity}. See the coming shortages."
        ]

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain data, unrounded. A period's lists follow the order of `products`."""
        names, show = self.source.products, self.source.calendar.show
        products, periods, runs = self._products() | self._service(), self._periods(), self._runs()
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "policy": self.policy,
            "read": account_record(self.source),
            "range": RANGE,
            "capacity": float(self.capacities[0]),
            "capacity_used": float(self.expected.capacity_used[0]),
            "products": [
                {"name": name}
                | {k: None if np.isnan(each[n]) else float(each[n]) for k, each in products.items()}
                for n, name in enumerate(names)
            ],
            "periods": [
                {
                    "period": show(start),
                    **{key: float(values[period]) for key, values in periods.items()},
                    "production": self.expected.production[period].tolist(),
                    "forecasts": self.forecast[period].tolist(),
                    "lows": self.ranges[0, period, :-1].tolist(),
                    "highs": self.ranges[1, period, :-1].tolist(),
                    "arrivals": self.arrivals[period].tolist(),
                    "stocks": self.expected.inventory[period].tolist(),
                    "running_order": [names[run.product] for run in runs if run.period == period],
                }
                for period, start in enumerate(self.starts)
            ],
            "shortages": [
                {
                    "product": names[each.product],
                    "from": show(self.starts[each.first]),
                    "to": show(self.starts[each.last]),
                    "units": each.units,
                    "cause": each.cause,
                }
                for each in shop_floor.shortages(self.plant, self.expected)
            ],
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        """What to make now."""
        figures, period = self._products() | {"production": self._lots[0]}, self.source.period
        headings = ["stock", "on order", "produce", "forecast", "low", "high"]
        columns: dict[str, list[Cell]] = {"product": [*self.source.products, "(total)"]}
        for place, (heading, values) in enumerate(zip(headings, figures.values(), strict=False)):
            decimals = self._decimals if place < 3 else self._fine_decimals
            total = _amount(values.sum(), min(decimals)) if place < 4 else Figure("")
            if heading != "on order" or self.plant.depth or values.any():
                columns[heading] = [*map(_amount, values, decimals), total]
        columns["runs out"] = [*(number(each, ".0%") for each in self.stockout_chances.tolist()), Figure("")]
        when = "from now until this production has arrived" if self.plant.depth else f"in this {period}"
        why = ", the default, which costs least on validation replays" * self.is_default
        notes = [
            *(line for line in account_lines(self.source) if not line.startswith(("File", "Gaps"))),
            f"Planned by {self.policy}{why}; --policy chooses another.",
            f"Demand falls between low and high {RANGE:.0%} of the time.",
            f"'runs out' is the chance of a shortage {when}.",
        ]
        if self.service_levels is not None:
            levels, costs = self.service_levels.tolist(), self.plant.shortage.tolist()
            columns["service level"] = [*map(percentage, levels), Figure("")]
            columns["shortage cost"] = [*(number(each, ",.10g") for each in costs), Figure("")]
            notes.append(
                f"A service level implies its shortage cost: of a unit lost, or short for a {period}."
            )
        title = f"{self.source.name}: plan for {self._label(0)}, from {self.origin}"
        return Table(list(columns), list(zip(*columns.values(), strict=True)), title, notes)

    def _grid(self, values: Floats, periods: range, title: str, *, dash: bool) -> Table:
        rows: list[list[Cell]] = [
            [name, *(_amount(values[period, n], self._decimals[n], dash=dash) for period in periods)]
            for n, name in enumerate(self.source.products)
        ]
        span = f"{self._label(periods[0])} to {self._label(periods[-1])}"
        return Table(["product", *map(self._heading, periods)], rows, f"{title}, {span}")

    def _load(self, period: int) -> Figure:
        capacity = self.capacities[period]
        return number(self.expected.capacity_used[period] / capacity, ".0%") if capacity else Figure("closed")

    def grid(self, first: int = 0, count: int | None = None) -> Table:
        """What to make, as products by periods.

        Args:
            first: The first period, counted from 0 for this one.
            count: How many periods; by default all the rest.
        """
        periods = range(len(self.starts))[first:][:count]
        table = self._grid(self._lots, periods, "Units to make", dash=True)
        return replace(table, rows=[*table.rows, ["(load)", *map(self._load, periods)]])

    def order_table(self) -> Table:
        """Each period's lots in their running order."""
        plant, rows, place, last = self.plant, list[list[Cell]](), 0, -1
        for run in self._runs():
            n, place, last = run.product, 1 + place * (run.period == last), run.period
            lead_time = int(plant.lead_time[n])
            rows.append(
                [
                    self._label(run.period),
                    number(place, ".0f"),
                    self.source.products[n],
                    _amount(self._lots[run.period, n], self._decimals[n]),
                    *["yes" if run.needs_setup else "no"] * plant.carryover,
                    _amount(run.capacity, self._load_decimals),
                    *[f"in {counted(lead_time, self.source.period)}" if lead_time else "at once"]
                    * bool(plant.depth),
                ]
            )
        columns = [self.source.period, "order", "product", "units", *["set-up"] * plant.carryover]
        columns += ["capacity used", *["arrives"] * bool(plant.depth)]
        note = "The product with the least stock for its demand runs first."
        if plant.carryover:
            note = "The product that is set up runs first, and the last one stays set up."
        return Table(columns, rows, "The running order", [note])

    def load_table(self) -> Table:
        """The capacity that demand and the schedule take in each period, and the stock that they leave."""
        totals, period, rows = self._periods(), self.source.period, list[list[Cell]]()
        for place, figures in enumerate(np.array(list(totals.values())).T.tolist()):
            work = [_amount(value, self._load_decimals) for value in figures[:5]]
            units = [_amount(value, min(self._decimals)) for value in figures[5:]]
            rows.append([self._label(place), *work, self._load(place), *units])
        columns = [period, "demand needs", "low", "high", "plan uses", "capacity", "load"]
        notes = [f"Later {period}s hold if demand meets the forecast: plan again each {period}."]
        if self.plant.setup_time.any() or (self.plant.use != 1).any():
            notes.append("The first five figures are in the capacity's unit; the plan's includes set-ups.")
        return Table([*columns, "units in stock", "units short"], rows, "The load ahead", notes)

    def shortage_table(self) -> Table:
        """The shortages to expect even if demand meets the forecast."""
        rows: list[list[Cell]] = [
            [
                self.source.products[each.product],
                self._label(each.first),
                self._label(each.last),
                _amount(each.units, self._decimals[each.product]),
                "lost" if self.plant.loses_sales[each.product] else "late",
                each.cause,
            ]
            for each in shop_floor.shortages(self.plant, self.expected)
        ]
        notes = ["Units are the deepest backlog, or all that is lost." if rows else "None is expected."]
        title = "Coming shortages, even if demand meets the forecast"
        return Table(["product", "from", "to", "units", "sales are", "cause"], rows, title, notes)

    def more_tables(self) -> list[Table]:
        """What the terminal shows after `table`."""
        tables = [self.grid(first, GRID_PERIODS) for first in range(0, len(self.starts), GRID_PERIODS)]
        short = self.shortage_table()
        if (more := len(short.rows) - MOST_SHORTAGES) > 0:
            notes = [*short.notes, f"There are {more:,} more, which a --schedule workbook lists."]
            short = replace(short, rows=short.rows[:MOST_SHORTAGES], notes=notes)
        return [*tables, self.load_table(), *[short] * bool(short.rows)]

    def _csv(self) -> str:
        writer = csv.writer(out := io.StringIO(), lineterminator="\n")
        writer.writerow(CSV_COLUMNS)
        arrivals = shop_floor.rounded_down(self.arrivals, np.array(self._decimals))
        for period, start in enumerate(self.starts):
            date = str(start) if self.source.dates is None else self.source.calendar.show(start)
            for n, name in enumerate(self.source.products):
                figures = (
                    each[period, n] for each in (self._lots, self.forecast, arrivals, self.expected.inventory)
                )
                decimals = [self._decimals[n], self._fine_decimals[n]] * 2
                texts = (each.text.replace(",", "") for each in map(_amount, figures, decimals))
                writer.writerow([date, for_csv(name), *texts])
        return out.getvalue()

    def _sheets(self) -> list[Sheet]:
        periods, closed = range(len(self.starts)), np.flatnonzero(self.capacities == 0)
        grid, runs, now = self.grid(), self._runs(), self.table()
        grid = replace(grid, title=f"{self.source.name}: {grid.title}", notes=self.load_table().notes[:1])
        stock = self._grid(self.expected.inventory, periods, "Units left after demand", dash=False)
        firsts = {place for place, run in enumerate(runs) if run.period != runs[place - 1].period}
        warnings = [f"Warning: {each}" for each in self.warnings]
        return [
            Sheet("Schedule", grid, set(closed + 1), starts_group=[self.plant.products]),
            Sheet("Running order", self.order_table(), starts_group=firsts),
            Sheet("Load", self.load_table(), grey_rows=set(closed)),
            Sheet("Shortages", self.shortage_table()),
            Sheet("Stock", replace(stock, notes=["Negative stock is a backlog."]), set(closed + 1)),
            Sheet("Basis", replace(now, notes=[*now.notes, *warnings]), starts_group=[self.plant.products]),
        ]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the schedule for the shop floor.

        Args:
            path: A .csv file gets a row for each date and product, and an .xlsx file sheets to print.
            overwrite: Whether a file of that name may be replaced.
        """
        check_schedule_path(path := Path(path).expanduser(), overwrite=overwrite)
        if path.suffix.lower() == ".csv":
            write_atomic(path, self._csv(), overwrite=overwrite)
        else:
            description = f"A schedule by flexcap {flexenv.__version__}; format_version {FORMAT_VERSION}"
            write_atomic(path, workbook_bytes(self._sheets(), description), overwrite=overwrite)

    def figure(self) -> "matplotlib.figure.Figure":
        """The load on the coming periods, and the forecasts of the products that take most of it."""
        past = self.source[-max(2 * len(self.starts), 24) :] if self.has_history else self.source[:0]
        title = f"{self.source.name}: plan by {self.policy}"
        return draw_schedule(
            title, past, self.starts, self.expected, self.ranges, self._periods(), self.plant.use, RANGE
        )

    def __str__(self) -> str:
        return "\n".join(map(str, [self.table(), *self.more_tables()]))
