"""A leaderboard's tables, from the figures in results.json."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

from flexenv.experiments.comparison import FAILURES, FELL_BACK, PARTS, PLANT_PARTS, SECOND_GAPS
from flexenv.experiments.pairing import LEAST_REFERENCE
from flexenv.experiments.references import gap, rough_time
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error

Fields = dict[str, Any]
PERCENT = "z,.2%"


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
    return number(policy["table_gap"] and policy["table_gap"]["mean"], PERCENT)


def _cost_spec(result: Fields, policy: Fields) -> str:
    return cost_spec(result["lower_bound"] or result["best_bound"] or policy["cost"])


def _cost(result: Fields, policy: Fields) -> Figure:
    return with_error(policy["cost"], policy["half_width"], _cost_spec(result, policy))


def _cost_with_seeds(result: Fields, policy: Fields) -> Figure:
    cost, spread = _cost(result, policy), number(policy["seed_std"], _cost_spec(result, policy))
    return replace(cost, text=f"{cost.text} ({spread.text})") if spread.text else cost


def _interval(interval: Fields, error: float, format: str, tied: bool = False) -> list[Cell]:
    """Widened by the solver's `error`."""
    value, low, high = (
        number(None if interval[key] is None else interval[key] + sign * error, PERCENT)
        for key, sign in (("value", 0), ("low", -1), ("high", 1))
    )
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


def _first_of_each(document: Fields, key: str, verdict: str) -> list[str]:
    """For each entrant that has this message, the first instance where it does."""
    found: dict[str, list[str]] = {}
    for result in document["results"]:
        for policy in result["policies"]:
            if policy[key]:
                found.setdefault(policy["name"], []).append(f"on {result['instance']}: {policy[key]}")
    return [
        f"{verdict.replace('NAME', name)} {first}" + (f" (see details for {len(rest)} more)" if rest else "")
        for name, (first, *rest) in found.items()
    ]


def _remarks(document: Fields) -> list[str]:
    """What every table must say."""
    names = {result["assumed"] for result in document["results"]} - {None}
    assumed = names.pop() if len(names) == 1 else "other instances" if names else None
    return [
        *([f"Entrants assume {assumed}; demand, costs and references are the true ones."] if assumed else []),
        *_first_of_each(document, "fallback", f"{FELL_BACK} NAME fell back on a rule"),
        *_first_of_each(document, "instability", "NAME is unstable"),
    ]


def _reference_notes(counted: list[Fields]) -> list[str]:
    kinds = Counter(result["gap_to"] for result in counted)
    if kinds["forecast"]:
        return ["Gaps are to the rule forecast, and 'to foresight' is the median gap to perfect foresight."]
    if counted and not kinds["bound"]:
        return ["Gaps are to the optimum.", *_pairing_note(counted)]
    solved = f"the optimum on {kinds['optimum']} of {len(counted)} instances, and to " * bool(
        kinds["optimum"]
    )
    notes = [
        f"Gaps are to {solved}the best lower bound{' on the rest' if solved else ''}.",
        *_pairing_note(counted),
        "'To best known' is the mean gap with the lowest known cost in each bound's place.",
    ]
    if waits := [
        each["seconds_to_solve"] for each in counted if each["gap_to"] == "bound" and each["seconds_to_solve"]
    ]:
        notes.append(
            f"For true gaps on {len(waits)} more, add optimal to --policies; "
            f"it should take {rough_time(sum(waits))}."
        )
    return notes


def _summary_notes(document: Fields, counted: list[Fields]) -> list[str]:
    drawn = "plants and runs" if document["resamples_instances"] else "runs and chains"
    notes = [
        *_reference_notes(counted),
        f"Intervals are from a bootstrap over {drawn}.",
        "IQM is the interquartile mean, and fit the median time to fit or train.",
    ]
    if any(each["instances_scored"] < len(counted) for each in document["summary"]):
        notes.append("A run without a cost counts as an infinite gap, which leaves its entrant no mean.")
    if left_out := len(document["results"]) - len(counted):
        notes.append(f"Instances left out for want of a lower bound above zero: {left_out}.")
    return notes


def summary(document: Fields, format: str) -> Table:
    counted = [result for result in document["results"] if (result["reference"] or 0) > LEAST_REFERENCE]
    notes, kinds = _summary_notes(document, counted), {result["gap_to"] for result in counted}
    shares = {"worst": "worst_gap"}
    keys = {"bound": "mean_gap_to_best_known", "forecast": "median_gap_to_foresight"}
    shares |= {name: keys[kind] for kind, name in SECOND_GAPS.items() if kind in kinds}
    if any(each["seed_half_width"] is not None for each in document["summary"]):
        shares |= {"noise": "simulation_half_width", "seeds": "seed_half_width"}
        notes.append("Noise and seeds: the mean's half-width from simulation alone, and from seeds alone.")
    grouped, is_csv = bool(document["groups"]), format == "csv"
    columns = [*["group"] * grouped, "entrant"]
    for name in ("mean gap", "IQM gap"):
        columns += [name, f"{name} low", f"{name} high"] if is_csv else [name, "95% CI"]
    columns += [*shares, "scored", "fit (s)", *["tied with best", "fell back"] * is_csv]
    rows: list[list[Cell]] = []
    for group, ranked in {"all": document["summary"], **document["groups"]}.items():
        size = sum(group in ("all", result["group"]) for result in counted)
        rows += [
            [
                *[group if is_csv or each is ranked[0] else ""] * grouped,
                each["name"]
                + (f" {FELL_BACK}{each['fallbacks']}" if each["fallbacks"] and not is_csv else ""),
                *_interval(each["mean_gap"], each["solver_error"], format, each["tied_with_best"]),
                *_interval(each["interquartile_mean_gap"], each["solver_error"], format),
                *(number(each[key], PERCENT) for key in shares.values()),
                Figure(f"{each['instances_scored']}/{size}", each["instances_scored"]),
                number(each["median_seconds"], ",.2f"),
                *[str(each["tied_with_best"]), str(each["fallbacks"])] * is_csv,
            ]
            for each in ranked
        ]
    return Table(columns, rows, notes=[*notes, *_bold_note(format), *_remarks(document)])


def _matrix(
    document: Fields,
    format: str,
    show: Callable[[Fields, Fields], Figure],
    references: Mapping[str, Callable[[Fields], Cell]],
    note: str,
) -> Table:
    def cell(result: Fields, policy: Fields) -> Figure:
        if policy["status"] != "ok":
            return _failure(policy)
        figure = _marked(show(result, policy), policy["tied_with_best"], format)
        return replace(figure, text=FELL_BACK + figure.text) if policy["fallback"] else figure

    names = [each["name"] for each in document["summary"] or document["entrants"]]
    rows: list[list[Cell]] = []
    for result in document["results"]:
        shown = {policy["name"]: cell(result, policy) for policy in result["policies"]}
        known = [reference(result) for reference in references.values()]
        rows.append([result["instance"], known[0], *(shown[name] for name in names), *known[1:]])
    first, *others = references
    notes = [note, *_bold_note(format), *_remarks(document)]
    return Table(["instance", first, *names, *others], rows, notes=notes)


def _second_reference(document: Fields, show: Callable[[Fields, float | None], Cell]) -> dict[str, Any]:
    """A last column, where a bound stands in for the optimum or the instances are replays."""
    kinds = {result["gap_to"] for result in document["results"]}
    if "forecast" in kinds:
        return {"(foresight)": lambda result: show(result, result["best_bound"])}
    known = {
        "(best known)": lambda each: show(each, each["best_known"] if each["gap_to"] == "bound" else None)
    }
    return known if "bound" in kinds else {}


def _on_replays(document: Fields) -> bool:
    return any(result["gap_to"] == "forecast" for result in document["results"])


def gaps(document: Fields, format: str) -> Table:
    above = "that of the rule forecast" if _on_replays(document) else "the optimum or the best lower bound"
    note = " ".join([f"Cost above {above}.", *_pairing_note(document["results"])])
    second = _second_reference(
        document,
        lambda result, cost: number(None if cost is None else gap(cost, result["reference"]), PERCENT),
    )
    return _matrix(document, format, _gap, {"gap to": itemgetter("gap_to"), **second}, note)


def costs(document: Fields, format: str) -> Table:
    def shown(_: Fields, cost: float | None) -> Figure:
        return number(cost, cost_spec(cost or 0))

    note = (
        "Mean cost a period, with a 95% interval from batches of periods. The reference is the rule forecast."
        if _on_replays(document)
        else "Long-run average cost with its 95% interval. The reference is the optimum or the bound."
    )
    if any(each["seed_std"] is not None for result in document["results"] for each in result["policies"]):
        note += " In parentheses: the standard deviation between seeds."
    references = {
        "reference": lambda each: shown(each, each["reference"]),
        **_second_reference(document, shown),
    }
    return _matrix(document, format, _cost_with_seeds, references, note)


def _p_value(value: float) -> Figure:
    return number(value, ".3f") if value >= 0.001 else Figure("< 0.001", value)


def _detail_row(
    result: Fields, policy: Fields, format: str, parts: list[str], kinds: set[str]
) -> dict[str, Cell]:
    keys, shown = {"bound": "gap_to_best_known", "forecast": "gap_to_best_bound"}, policy["table_gap"]
    seconds = {kind: (name, keys[kind]) for kind, name in SECOND_GAPS.items() if kind in kinds}
    fallback = policy["fallback"] and f"fell back on a rule: {policy['fallback']}"
    scored, excess, empty = policy["status"] == "ok", policy["above_best"], Figure("")
    spec = _cost_spec(result, policy) if scored else ""
    verdict = "best" if policy["name"] == result["best"] else "tie" if policy["tied_with_best"] else "worse"
    return {
        "instance": result["instance"],
        "entrant": policy["name"] + (f" {FELL_BACK}" if fallback and format != "csv" else ""),
        "status": verdict if scored else FAILURES[policy["status"]],
        "runs": number(len(policy["runs"]), "d"),
        "cost": _cost(result, policy) if scored else empty,
        **{PARTS[part]: number(policy.get(part), spec) for part in parts},
        "seed std": number(policy["seed_std"], spec),
        "gap": with_error(shown["mean"], shown["half_width"], PERCENT) if shown else empty,
        "gap to": result["gap_to"],
        **{
            name: number(policy[key] if result["gap_to"] == kind else None, PERCENT)
            for kind, (name, key) in seconds.items()
        },
        "above best": with_error(excess["mean"], excess["half_width"], spec) if scored else empty,
        "p": _p_value(excess["p_value"]) if scored else empty,
        "fit (s)": number(policy["seconds"], ",.2f"),
        **({} if format == "latex" else {"message": fallback or policy["message"]}),  # too long for a page
    }


def details(document: Fields, format: str) -> Table:
    parts = [part for part in PLANT_PARTS if any(part in each["policies"][0] for each in document["results"])]
    kinds = {result["gap_to"] for result in document["results"]}
    rows = [
        _detail_row(result, each, format, parts, kinds)
        for result in document["results"]
        for each in result["policies"]
    ]
    note = "The cost's interval is the simulation's alone; 'above best' and p allow for training seeds too."
    return Table(
        list(rows[0]),
        [list(row.values()) for row in rows],
        notes=[note, *_remarks(document)],
    )


TABLES = {table.__name__: table for table in (summary, gaps, costs, details)}
