"""A leaderboard's tables, from the figures in results.json."""

from collections.abc import Callable
from typing import Any

from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error

Fields = dict[str, Any]
FAILURES = {"unstable": "unstable", "error": "error", "unavailable": "n/a", "missing": "not run"}
BOLD_NOTE = "Bold: the best, and those that paired tests at the 5% level cannot tell from it."


def _reference(result: Fields) -> tuple[str, str]:
    """What the instance's gaps are measured from, and their key."""
    return ("bound", "gap") if result["optimum"] is None else ("optimum", "gap_to_optimum")


def _failure(policy: Fields) -> Figure:
    failed, runs = sum(run["status"] != "ok" for run in policy["runs"]), len(policy["runs"])
    return Figure(FAILURES[policy["status"]] + (f" {failed}/{runs}" if runs > 1 else ""))


def _gap(result: Fields, policy: Fields) -> Figure:
    return number(policy[_reference(result)[1]], "z,.2%", bold=policy["tied_with_best"])


def _cost(result: Fields, policy: Fields) -> Figure:
    spec = cost_spec(result["lower_bound"] or policy["cost"])
    return with_error(policy["cost"], policy["half_width"], spec, bold=policy["tied_with_best"])


def _interval(interval: Fields, for_csv: bool, bold: bool = False) -> list[Cell]:
    value, low, high = (number(interval[key], "z,.2%") for key in ("value", "low", "high"))
    if for_csv:
        return [value, low, high]
    if value.value is None:
        return [Figure("n/a"), Figure("")]
    bounds = ", ".join(end.text.removesuffix("%") or "inf" for end in (low, high))
    return [Figure(value.text, bold=bold), Figure(f"[{bounds}]")]


def summary(document: Fields, for_csv: bool) -> Table:
    results, entrants = document["results"], document["summary"]
    counted = [result for result in results if (result["optimum"] or result["lower_bound"] or 0) > 1e-9]
    solved = sum(result["optimum"] is not None for result in counted)
    rows: list[list[Cell]] = [
        [
            each["name"],
            *_interval(each["mean_gap"], for_csv, each["tied_with_best"]),
            *_interval(each["interquartile_mean_gap"], for_csv),
            Figure(f"{each['instances_scored']}/{len(counted)}", each["instances_scored"]),
            number(each["median_seconds"], ",.1f"),
        ]
        for each in entrants
    ]
    columns = ["entrant"]
    for name in ("mean gap", "IQM gap"):
        columns += [name, f"{name} low", f"{name} high"] if for_csv else [name, "95% CI"]
    notes = [
        f"Gaps are to the optimum on {solved} of {len(counted)} instances, and to the lower bound on the rest."
        if solved
        else "Gaps are to the lower bound.",
        "IQM is the interquartile mean; intervals are from a stratified bootstrap; fit is the median time.",
    ]
    if any(each["instances_scored"] < len(counted) for each in entrants):
        notes.append("A run without a cost counts as an infinite gap.")
    if len(counted) < len(results):
        notes.append(
            f"Left out, for want of a lower bound above zero: {len(results) - len(counted)} instances."
        )
    return Table([*columns, "scored", "fit (s)"], rows, notes=notes)


def _matrix(document: Fields, show: Callable[[Fields, Fields], Figure], note: str) -> Table:
    names = [each["name"] for each in document["summary"] or document["entrants"]]
    rows: list[list[Cell]] = []
    for result in document["results"]:
        shown = {
            policy["name"]: show(result, policy) if policy["status"] == "ok" else _failure(policy)
            for policy in result["policies"]
        }
        kind, _ = _reference(result)
        cost = result["optimum" if kind == "optimum" else "lower_bound"]
        reference = kind if show is _gap else number(cost, cost_spec(cost or 0))
        rows.append([result["instance"], reference, *(shown[name] for name in names)])
    return Table(["instance", "gap to" if show is _gap else "reference", *names], rows, notes=[note])


def gaps(document: Fields, for_csv: bool) -> Table:
    return _matrix(document, _gap, "Cost above the optimum or the lower bound.")


def costs(document: Fields, for_csv: bool) -> Table:
    note = (
        "Long-run average cost with the simulation's 95% interval. The reference is the optimum or the bound."
    )
    return _matrix(document, _cost, note)


def details(document: Fields, for_csv: bool) -> Table:
    rows: list[list[Cell]] = []
    for result in document["results"]:
        for policy in result["policies"]:
            figures: list[Cell] = [Figure("")] * 5
            if policy["status"] == "ok":
                spec, excess = cost_spec(result["lower_bound"] or policy["cost"]), policy["above_best"]
                figures = [
                    _cost(result, policy),
                    number(policy["seed_std"], spec),
                    _gap(result, policy),
                    with_error(excess["mean"], excess["half_width"], spec),
                    number(excess["p_value"], ".3f"),
                ]
            verdict = (
                "best" if policy["name"] == result["best"] else "tie" if policy["tied_with_best"] else ""
            )
            rows.append(
                [
                    result["instance"],
                    policy["name"],
                    verdict or policy["status"],
                    number(len(policy["runs"]), "d"),
                    *figures,
                    _reference(result)[0],
                    number(policy["seconds"], ",.1f"),
                    policy["message"],
                ]
            )
    columns = [
        "instance",
        "entrant",
        "status",
        "runs",
        "cost",
        "seed std",
        "gap",
        "above best",
        "p",
        "gap to",
    ]
    note = "The cost's interval is the simulation's alone; 'above best' and p allow for training seeds too."
    return Table([*columns, "fit (s)", "message"], rows, notes=[note])


TABLES = {table.__name__: table for table in (summary, gaps, costs, details)}


def render(document: Fields, name: str, format: str) -> str:
    table = TABLES[name](document, format == "csv")
    if format in ("markdown", "latex"):
        table = Table(table.columns, table.rows, notes=[*table.notes, BOLD_NOTE])
    return table.render(format)
