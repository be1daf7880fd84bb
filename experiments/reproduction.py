"""The paper's Tables 1-10, recomputed from its definitions. Printed numbers are only shown beside ours."""

import csv
import statistics
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.tables import Cell, Figure, Table, number, with_error
from flexenv.problem.catalogue import DATA, READINGS, load_instance, paper_rows
from flexenv.scoring.evaluation import evaluate
from flexenv.support.compiled import thread_map
from flexenv.support.errors import InputError, check_choice, check_count
from flexenv.support.progress import progress

FORMAT_VERSION = 1
HEADINGS = {"lb": "LB", "priority": "Pri", "da": "DA", "af": "AF", "search": "Search"}
BASE_STOCK_TABLE, ITS_INSTANCES = 10, 9
SOURCE = "Printed values: Janakiraman, Nagarajan and Veeraraghavan's working paper of October 2014."


@dataclass(frozen=True)
class Entry:
    table: int
    instance: str
    column: str
    product: int | None  # from 1, for a base-stock
    printed: float | None  # None where the print is illegible
    ours: float
    half_width: float | None

    @property
    def deviation(self) -> float | None:
        return None if self.printed is None else self.ours / self.printed - 1


def _table_of(row: str) -> int:
    return int(row[1:].partition("r")[0])


def _recompute(reading: str, row: str, seed: int, periods: int | None) -> list[Entry]:
    instance, table = load_instance(f"{reading}/{row}"), _table_of(row)
    policies = {
        "priority": baselines.priority(instance, order=(0, 1, 2), seed=seed),
        "da": baselines.da(instance, seed=seed),
        "af": baselines.af(instance, seed=seed),
        "search": baselines.search(instance, seed=seed),
    }
    bound = baselines.lower_bound(instance)
    ours = {"lb": (bound.cost, bound.error)}
    for name, policy in policies.items():
        score = evaluate(policy, instance, seed=seed, periods=periods)
        ours[name] = score.cost, score.half_width

    printed = {column: float(text) if (text := paper_rows()[row][column]) else None for column in HEADINGS}
    entries = [Entry(table, instance.name, column, None, printed[column], *ours[column]) for column in ours]
    if table == ITS_INSTANCES:
        with (DATA / "paper_base_stocks.csv").open(encoding="utf-8") as file:
            stocks = next(line for line in csv.DictReader(file) if line["name"] == row)
        for name, policy in policies.items():
            pairs = zip(map(float, stocks[name].split()), policy.base_stocks.tolist(), strict=True)
            entries += [
                Entry(BASE_STOCK_TABLE, instance.name, name, product, *pair, None)
                for product, pair in enumerate(pairs, 1)
            ]
    return entries


def _cost_cells(entries: list[Entry]) -> list[Cell]:
    [entry] = entries
    ours = number(entry.ours, ".1f")
    if entry.column != "lb":
        ours = with_error(entry.ours, entry.half_width or 0.0, ".2f")
    return [number(entry.printed, ".1f"), ours, number(entry.deviation, "+z.1%")]


def _base_stock_cells(entries: list[Entry]) -> list[Cell]:
    printed, ours = [entry.printed or 0.0 for entry in entries], [entry.ours for entry in entries]
    triples = (Figure(" ".join(f"{stock:.0f}" for stock in stocks)) for stocks in (printed, ours))
    return [*triples, number(sum(ours) / sum(printed) - 1, "+z.1%")]


@dataclass(frozen=True)
class Reproduction:
    reading: str
    seed: int
    entries: tuple[Entry, ...]

    def to_dict(self) -> dict[str, Any]:
        """Every number, ready for JSON."""
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "reading": self.reading,
            "seed": self.seed,
            "entries": [{**asdict(entry), "deviation": entry.deviation} for entry in self.entries],
        }

    def _side_by_side(self, table: int) -> Table:
        rows: dict[str, dict[str, list[Entry]]] = {}
        for entry in self.entries:
            if entry.table == table:
                rows.setdefault(entry.instance, {}).setdefault(entry.column, []).append(entry)
        is_stock = table == BASE_STOCK_TABLE
        cells = _base_stock_cells if is_stock else _cost_cells
        columns = next(iter(rows.values()))
        return Table(
            ["row", *(name for column in columns for name in (HEADINGS[column], "ours", "dev."))],
            [
                [name.partition("/")[2], *(cell for entries in row.values() for cell in cells(entries))]
                for name, row in rows.items()
            ],
            f"Table {table}, {self.reading} reading: "
            + ("base-stocks, and the deviation of their total" if is_stock else "long-run average cost"),
        )

    def _summary(self) -> Table:
        rows: list[list[Cell]] = []
        for column, heading in HEADINGS.items():
            costs = [entry for entry in self.entries if entry.column == column and entry.product is None]
            deviations = [entry.deviation for entry in costs if entry.deviation is not None]
            if deviations:
                figures = statistics.median(deviations), min(deviations), max(deviations)
                rows.append([heading, number(len(deviations), "d"), *(number(x, "+z.1%") for x in figures)])
        return Table(
            ["column", "rows", "median", "lowest", "highest"],
            rows,
            f"Our costs against the printed ones, {self.reading} reading, seed {self.seed}",
            [
                "Each printed value is followed by ours, with its 95% interval, and ours / printed - 1.",
                SOURCE,
            ],
        )

    def _listing(self) -> Table:
        rows: list[list[Cell]] = [
            [
                number(entry.table, "d"),
                entry.instance,
                entry.column,
                *map(number, (entry.product, entry.printed, entry.ours, entry.half_width, entry.deviation)),
            ]
            for entry in self.entries
        ]
        return Table("table instance column product printed ours half_width deviation".split(), rows)  # noqa: SIM905

    def render(self, format: str = "table") -> str:
        """The tables and a summary. CSV has one header, and a row for each number.

        Args:
            format: "table", "markdown", "csv" or "latex".
        """
        if format == "csv":
            return self._listing().render(format)
        tables = [self._side_by_side(table) for table in sorted({entry.table for entry in self.entries})]
        if (summary := self._summary()).rows:
            tables.append(summary)
        return "\n".join(table.render(format) for table in tables)

    def __str__(self) -> str:
        return self.render()


def reproduce(
    tables: Iterable[int] = range(1, 11),
    reading: str = "printed",
    *,
    seed: int = 0,
    periods: int | None = None,
) -> Reproduction:
    """Recompute the chosen tables under the `printed` or the `stated` reading (docs/paper.md).

    Args:
        tables: Their numbers in the paper.
        reading: "printed" or "stated".
        seed: Fixes the fits and the scores.
        periods: To simulate for each score. By default, as many as `evaluate` takes.
    """
    check_choice("reading", reading, READINGS)
    seed, chosen = check_seed(seed), {check_count("tables", table, 1, 10) for table in tables}
    if not chosen:
        raise InputError("tables: give at least one number from 1 to 10")
    rows = [row for row in paper_rows() if _table_of(row) in {min(table, ITS_INSTANCES) for table in chosen}]
    with progress("reproducing", len(rows), "rows") as bar:

        def recompute(row: str) -> list[Entry]:
            entries = _recompute(reading, row, seed, periods)
            bar.update()
            return entries

        entries = [entry for part in thread_map(recompute, rows) for entry in part if entry.table in chosen]
    return Reproduction(reading, seed, tuple(sorted(entries, key=lambda entry: entry.table)))
