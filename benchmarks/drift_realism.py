"""The table and figure of docs/suites.md that set `drift-v1` beside the real histories.

python benchmarks/drift_realism.py [--publish]
"""

import argparse
from collections.abc import Callable

import numpy as np
from publishing import DOCS, fill

from flexenv.demand.forecasting.rolling import forecast_history
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.experiments.tables import Cell, Figure, Table, number
from flexenv.problem import real_sales
from flexenv.problem.families import load_family
from flexenv.problem.history_replay import replay_of
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats
from flexenv.support.figures import new_figure, save_figure

REPLAYS = 500
PERIODS = 200  # of each replay, so that all are measured over the same length
SPELL = 28


def _correlation(first: Floats, second: Floats) -> Floats:
    first, second = (each - each.mean(axis=0) for each in (first, second))
    return (first * second).mean(axis=0) / np.maximum(first.std(axis=0) * second.std(axis=0), 1e-12)


def _spell_means(demand: Floats, length: int) -> Floats:
    """Moving means [period, product], over each product's overall mean."""
    return np.lib.stride_tricks.sliding_window_view(demand / demand.mean(axis=0), length, axis=0).mean(axis=2)


def _together(demand: Floats) -> Floats:
    return np.corrcoef(demand.T)[np.triu_indices(demand.shape[1], 1)]


def _seasonality(demand: Floats) -> Floats:
    changes = np.diff(demand, axis=0)
    return np.maximum(*(_correlation(changes[lag:], changes[:-lag]) for lag in (7, 12)))


# Each gives a number for each product or pair, from demand [period, product]. A replay takes their median.
OF_DEMAND: dict[str, Callable[[Floats], Floats]] = {
    "Std / mean": lambda demand: demand.std(axis=0) / demand.mean(axis=0),
    "Skewness": lambda demand: (((demand - demand.mean(axis=0)) / demand.std(axis=0)) ** 3).mean(axis=0),
    "Season: autocorrelation of changes, at lag 7 or 12": _seasonality,
    f"Drift: range of the {SPELL}-period mean / mean": lambda demand: np.ptp(
        _spell_means(demand, SPELL), axis=0
    ),
    "Peak: busiest 7 periods / mean": lambda demand: _spell_means(demand, 7).max(axis=0),
    "Correlation between products": _together,
}


def unscored(history: str) -> Replay:
    """The periods just before those that the suite `real` plays."""
    sold = real_sales.sales(history)
    sold = sold[: int(real_sales.LEARNED_SHARE * len(sold))]
    forecasts = forecast_history(sold, len(sold) - PERIODS, Timeline(real_sales.PERIODS[history]))
    return replay_of(
        history, real_sales.plant_of_kind(real_sales.KINDS["lots"], sold.mean(axis=0)), forecasts
    )


def measures(replay: Replay) -> dict[str, float]:
    outlook, sold = replay.outlook(7), replay.demand[:PERIODS]
    errors = sold - outlook.mean[:PERIODS, 0]
    later_errors = sold[6:] - outlook.mean[: PERIODS - 6, 6]
    size = np.sqrt((errors**2).mean(axis=0))
    values = {name: measure(sold) for name, measure in OF_DEMAND.items()} | {
        "Forecast error (RMS) / mean": size / sold.mean(axis=0),
        "Error in the 7th period / in the 1st": np.sqrt((later_errors**2).mean(axis=0)) / size,
        "Error / the outlook's own std": size / np.sqrt((outlook.std[:PERIODS, 0] ** 2).mean(axis=0)),
        "Autocorrelation of errors": _correlation(errors[1:], errors[:-1]),
        "Correlation of errors between products": _together(errors),
    }
    return {name: float(np.median(each)) for name, each in values.items()}


def table(real: dict[str, Replay], drawn: list[Replay]) -> Table:
    of_real, of_drawn = [measures(each) for each in real.values()], [measures(each) for each in drawn]
    rows: list[list[Cell]] = []
    for name in of_real[0]:
        low, median, high = np.quantile([each[name] for each in of_drawn], [0.05, 0.5, 0.95])
        marked = [Figure(f"{each[name]:.2f}" + " †" * (not low <= each[name] <= high)) for each in of_real]
        rows.append([name, *marked, number(median), Figure(f"{low:.2f} to {high:.2f}")])
    return Table(["Measure", *real, "drift-v1: median", "5% to 95%"], rows)


def draw(real: dict[str, Replay], drawn: list[Replay]) -> None:
    figure, shown = new_figure(7, 4.6), [*real.items(), *((each.name, each) for each in drawn[:6])]
    for axes, (title, replay) in zip(figure.subplots(3, 3, sharex=True).ravel(), shown, strict=True):
        sold, forecast = replay.demand[:PERIODS], replay.outlook(1).mean[:PERIODS, 0]
        largest = sold.sum(axis=0).argmax()
        axes.plot(sold[:, largest] / sold[:, largest].mean(), color="#000000", linewidth=0.6, label="sold")
        axes.plot(
            forecast[:, largest] / sold[:, largest].mean(), color="#d55e00", linewidth=0.6, label="forecast"
        )
        axes.set(title=title, ylim=(0, None))
    figure.legend(handles=figure.axes[0].lines, ncols=2, frameon=False, loc="outside upper center")
    figure.supxlabel("period")
    figure.supylabel("demand / its mean")
    save_figure(figure, DOCS / "figures" / "drift.png", overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table and figure into the docs")
    publish, family = parser.parse_args().publish, load_family("drift-v1")
    real = {history: unscored(history) for history in real_sales.PERIODS}
    drawn = [family.problem(seed, "validation") for seed in range(REPLAYS)]
    print(text := table(real, drawn).render("markdown"))
    if publish:
        draw(real, drawn)
        fill(DOCS / "suites.md", "realism", text)


if __name__ == "__main__":
    main()
