"""The tables in docs/history-files.md mean what the page says."""

import re
from pathlib import Path

import numpy as np

from flexenv.planning import read_history
from flexenv.planning.files.capacity_calendar import read_calendar
from flexenv.planning.files.costs import read_costs
from flexenv.planning.files.stock import Now, read_inventory

ROOT = Path(__file__).parents[3]


def blocks(language):
    page = (ROOT / "docs" / "history-files.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def test_the_tables(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in ("sales", "costs", "stock", "calendar")]
    for path, table in zip(paths, blocks("csv"), strict=True):
        path.write_text(table)
    history, warnings = read_history(paths[0]), []
    names, numbers = history.products, history.calendar.number(history.starts)[-1] + np.arange(1, 19)
    costs = read_costs(names, "day", paths[1], None, None, warnings)
    assert (costs["service_level"][1], costs["min_batch"].tolist()) == (0.98, [100, 24])
    stock = read_inventory(paths[2], names, np.array([0, 2]), Now(history.calendar, numbers[0]), warnings)
    assert (stock.on_hand.tolist(), stock.pipeline[1].tolist()) == ([-15, 20], [0, 36])
    assert stock.later[12].tolist() == [0, 240]
    capacity = read_calendar(paths[3], history.calendar, warnings).over(np.full(18, 100.0), numbers, warnings)
    assert capacity.tolist() == [100] * 4 + [0] * 7 + [50] + [100] * 4 + [180, 100]
    assert not warnings


def test_the_python(monkeypatch):
    monkeypatch.chdir(ROOT)
    exec("".join(blocks("python")), names := {})
    assert names["history"].demand.shape == (52, 2)
