"""A leaderboard's tables, from the figures in results.json."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flexenv.experiments.comparison import FAILURES, PARTS, PLANT_PARTS, gap
from flexenv.experiments.pairing import LEAST_REFERENCE
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error

Fields = dict[str, Any]
PERCENT = "z,.2%"


def _reference(result: Fields) -> tuple[str, float | None]:
    """What the instance's gaps are measured from, and its cost."""
    bound = result["lower_bound"] if result["best_bound"] is None else result["best_bound"]
    return ("bound", bound) if result["optimum"] is None else ("optimum", result["optimum"])


def _bold_note(format: str) -> list[str]:
    note = "Bold: the best, and its ties (by a paired test at the 5% level, or within 0.01%)."
    return {"csv": [], "table": [note.replace("Bold", "*")]}.get(format, [note])


def _marked(figure: Figure, tied: bool, format: str) -> Figure:
    """Plain text has no bold."""
    return replace(figure, bold=tied, text=("*" if tied and format == "table" else "") + figure.text)


def _failure(policy: Fields) -> Figure:
    failed, runs = sum(run["status"] != "ok" for run in policy["runs"]), len(policy["runs"])
    return Figure(FAILURES[policy["status"]] + (f" {failed}/{runs}" if runs > 1 else ""))


def _gap(result: Fields, policy: Fields) -> Figure:
    if policy["paired_gap"]:
        return number(policy["paired_gap"]["mean"], PERCENT)
    return number(gap(policy["cost"] or 0, _reference(result)[1]) if policy["stable"] else None, PERCENT)


def _cost_spec(result: Fields, policy: Fields) -> str:
    return cost_spec(result["lower_bound"] or result["best_bound"] or policy["cost"])


def _cost(result: Fields, policy: Fields) -> Figure:
    return with_error(policy["cost"], policy["half_width"], _cost_spec(result, policy))


def _cost_with_seeds(result: Fields, policy: Fields) -> Figure:
    cost, spread = _cost(result, policy), number(policy["seed_std"], _cost_spec(result, policy))
    return replace(cost, text=f"{cost.text} ({spread.text})") if spread.text else cost


def _interval(interval: Fields, format: str, tied: bool = False) -> list[Cell]:
    value, low, high = (number(interval[key], PERCENT) for key in ("value", "low", "high"))
    if format == "csv":
        return [value, low, high]
    if value.value is None:
        return [Figure("n/a"), Figure("")]
    bounds = ", ".join(end.text.removesuffix("%") or "inf" for end in (low, high))
    return [_marked(value, tied, format), Figure(f"[{bounds}]")]


def _pairing_note(results: list[Fields]) -> list[str]:
    paired = [bool(each["optimal_samples"]) for each in results if each["optimum"] is not None]
    where = "" if all(paired) else f" on {sum(paired)} of {len(paired)} instances"
    return [f"Gaps to the optimum are paired with the optimal policy{where}."] if any(paired) else []


def _evidence(document: Fields) -> list[str]:
    """Why each unstable entrant is, on the first instance where it is so."""
    found: dict[str, list[str]] = {}
    for result in document["results"]:
        for policy in result["policies"]:
            if policy["instability"]:
                found.setdefault(policy["name"], []).append(
                    f"on {result['instance']}: {policy['instability']}"
                )
    return [
        f"{name} is unstable {first}" + (f" (see details for {len(rest)} more)" if rest else "")
        for name, (first, *rest) in found.items()
    ]


def _summary_notes(document: Fields, counted: list[Fields]) -> list[str]:
    solved, left_out = (
        sum(each["optimum"] is not None for each in counted),
        len(document["results"]) - len(counted),
    )
    references = {0: "the best lower bound", len(counted) or -1: "the optimum"}.get(
        solved,
        f"the optimum on {solved} of {len(counted)} instances, and to the best lower bound on the rest",
    )
    notes = [
        f"Gaps are to {references}.",
        *_pairing_note(counted),
        "IQM is the interquartile mean; intervals are from a stratified bootstrap; fit is the median time.",
    ]
    if any(each["instances_scored"] < len(counted) for each in document["summary"]):
        notes.append("A run without a cost counts as an infinite gap, which leaves its entrant no mean.")
    if left_out:
        notes.append(f"Instances left out for want of a lower bound above zero: {left_out}.")
    return notes


def summary(document: Fields, format: str) -> Table:
    counted = [result for result in document["results"] if (_reference(result)[1] or 0) > LEAST_REFERENCE]
    notes, noises = _summary_notes(document, counted), {}
    if any(each["seed_half_width"] is not None for each in document["summary"]):
        noises = {"noise": "simulation_half_width", "seeds": "seed_half_width"}
        notes.append("Noise and seeds: the mean's half-width from simulation alone, and from seeds alone.")
    columns = ["entrant"]
    for name in ("mean gap", "IQM gap"):
        columns += [name, f"{name} low", f"{name} high"] if format == "csv" else [name, "95% CI"]
    columns += [*noises, "scored", "fit (s)", *(["tied with best"] if format == "csv" else [])]
    rows: list[list[Cell]] = [
        [
            each["name"],
            *_interval(each["mean_gap"], format, each["tied_with_best"]),
            *_interval(each["interquartile_mean_gap"], format),
            *(number(each[key], PERCENT) for key in noises.values()),
            Figure(f"{each['instances_scored']}/{len(counted)}", each["instances_scored"]),
            number(each["median_seconds"], ",.2f"),
            *([str(each["tied_with_best"])] if format == "csv" else []),
        ]
        for each in document["summary"]
    ]
    return Table(columns, rows, notes=[*notes, *_bold_note(format), *_evidence(document)])


def _matrix(
    document: Fields,
    format: str,
    show: Callable[[Fields, Fields], Figure],
    heading: str,
    reference: Callable[[str, float | None], Cell],
    note: str,
) -> Table:
    names = [each["name"] for each in document["summary"] or document["entrants"]]
    rows: list[list[Cell]] = []
    for result in document["results"]:
        shown = {
            policy["name"]: _marked(show(result, policy), policy["tied_with_best"], format)
            if policy["status"] == "ok"
            else _failure(policy)
            for policy in result["policies"]
        }
        rows.append([result["instance"], reference(*_reference(result)), *(shown[name] for name in names)])
    return Table(["instance", heading, *names], rows, notes=[note, *_bold_note(format), *_evidence(document)])


def gaps(document: Fields, format: str) -> Table:
    note = " ".join(["Cost above the optimum or the best lower bound.", *_pairing_note(document["results"])])
    return _matrix(document, format, _gap, "gap to", lambda kind, _: kind, note)


def costs(document: Fields, format: str) -> Table:
    note = (
        "Long-run average cost with the simulation's 95% interval. The reference is the optimum or the bound."
    )
    if any(each["seed_std"] is not None for result in document["results"] for each in result["policies"]):
        note += " In parentheses: the standard deviation between seeds."
    return _matrix(
        document,
        format,
        _cost_with_seeds,
        "reference",
        lambda _, cost: number(cost, cost_spec(cost or 0)),
        note,
    )


def _p_value(value: float) -> Figure:
    return number(value, ".3f") if value >= 0.001 else Figure("< 0.001", value)


def _detail_row(result: Fields, policy: Fields, format: str, parts: list[str]) -> dict[str, Cell]:
    scored, excess, empty = policy["status"] == "ok", policy["above_best"], Figure("")
    spec = _cost_spec(result, policy) if scored else ""
    verdict = "best" if policy["name"] == result["best"] else "tie" if policy["tied_with_best"] else "worse"
    return {
        "instance": result["instance"],
        "entrant": policy["name"],
        "status": verdict if scored else FAILURES[policy["status"]],
        "runs": number(len(policy["runs"]), "d"),
        "cost": _cost(result, policy) if scored else empty,
        **{PARTS[part]: number(policy.get(part), spec) for part in parts},
        "seed std": number(policy["seed_std"], spec),
        "gap": with_error(paired["mean"], paired["half_width"], PERCENT)
        if (paired := policy["paired_gap"])
        else _gap(result, policy),
        "gap to": _reference(result)[0],
        "above best": with_error(excess["mean"], excess["half_width"], spec) if scored else empty,
        "p": _p_value(excess["p_value"]) if scored else empty,
        "fit (s)": number(policy["seconds"], ",.2f"),
        **({} if format == "latex" else {"message": policy["message"]}),  # too long for a page
    }


def details(document: Fields, format: str) -> Table:
    parts = [part for part in PLANT_PARTS if any(part in each["policies"][0] for each in document["results"])]
    rows = [
        _detail_row(result, each, format, parts)
        for result in document["results"]
        for each in result["policies"]
    ]
    note = "The cost's interval is the simulation's alone; 'above best' and p allow for training seeds too."
    return Table(
        list(rows[0]),
        [list(row.values()) for row in rows],
        notes=[note, *(_evidence(document) if format == "latex" else [])],
    )


TABLES = {table.__name__: table for table in (summary, gaps, costs, details)}
