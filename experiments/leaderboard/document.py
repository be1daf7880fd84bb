"""results.json: the records, with every figure that follows from them."""

import json
import math
import re
from statistics import fmean
from typing import Any

import numpy as np

from flexenv.experiments.comparison import PLANT_PARTS, score_record
from flexenv.experiments.leaderboard.aggregate import Aggregate, Interval, aggregates, groups_of, with_gaps
from flexenv.experiments.leaderboard.paired import difference, standing
from flexenv.experiments.leaderboard.records import FORMAT_VERSION, Entry, InstanceResult, Results
from flexenv.experiments.suites import group_of
from flexenv.scoring.score import Score, estimate

PROFILE_GAPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def _pooled(entry: Entry) -> Score:
    """The mean over runs. Its interval is the simulation's alone."""
    runs = entry.runs
    periods, warm_up = (max((getattr(run, key) for run in runs), default=0) for key in ("periods", "warm_up"))
    if entry.status != "ok":
        evidence = entry.failures[0].message if entry.status == "unstable" else ""
        return Score(
            math.inf, math.nan, math.nan, math.nan, (), periods, warm_up, (), "", instability=evidence
        )
    samples, holding, backorder, fill_rates = (
        np.mean([getattr(run, key) for run in runs], axis=0).tolist()
        for key in ("samples", "holding_cost", "backorder_cost", "fill_rates")
    )
    setups, lost = (float(np.mean([getattr(run, part) or 0 for run in runs])) for part in PLANT_PARTS)
    return Score(
        *estimate(samples), holding, backorder, fill_rates, periods, warm_up, samples, "", setups, lost
    )


def _instance_record(result: InstanceResult, results: Results) -> dict[str, Any]:
    ranking, policies = standing(result), []
    runs = [run for entry in result.policies for run in entry.runs]
    absent = {part for part in PLANT_PARTS if all(getattr(run, part) is None for run in runs)}
    parts = [part for part in PLANT_PARTS if part not in absent]
    for name in results.names:
        entry, costs = result.entry(name), ranking.costs.get(name)
        by_seed = costs.mean(axis=1) if costs is not None and len(costs) > 1 else None
        seconds = [run.seconds for run in entry.runs if run.seconds is not None]
        rivals = {other: theirs for other, theirs in ranking.costs.items() if other != name}
        policies.append(
            {
                **score_record(name, _pooled(entry), result, parts),
                "status": entry.status,
                "message": next((run.message for run in entry.failures or entry.runs), ""),
                "fallback": entry.fallback or None,
                "seed_std": None if by_seed is None else float(by_seed.std(ddof=1)),
                "seed_half_width": None if by_seed is None else estimate(by_seed).half_width,
                "seconds": sum(seconds) / len(seconds) if seconds else None,
                "above_best": None if costs is None else ranking.above_best[name]._asdict(),
                "tied_with_best": name in ranking.tied,
                "p_values": {}
                if costs is None
                else {o: difference(costs, c).p_value for o, c in rivals.items()},
                "runs": [run.model_dump(mode="json", exclude=absent) for run in entry.runs],
            }
        )
    references = result.model_dump(mode="json", exclude={"policies"})
    return {
        "instance": result.instance,
        "fingerprint": result.fingerprint,
        **references,
        "gap_to": result.kind,
        "reference": result.nearest,
        "group": group_of(result.instance),
        "seed": results.seed,
        "best": ranking.best,
        "policies": policies,
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _interval_record(interval: Interval) -> dict[str, float | None]:
    return {key: _finite(value) for key, value in interval._asdict().items()}


def _summary_record(aggregate: Aggregate, counted: list[InstanceResult]) -> dict[str, Any]:
    second = "median_gap_to_foresight" if counted[0].kind == "forecast" else "mean_gap_to_best_known"
    return {
        "name": aggregate.name,
        "instances_scored": aggregate.scored,
        "mean_gap": _interval_record(aggregate.mean),
        "interquartile_mean_gap": _interval_record(aggregate.interquartile_mean),
        "worst_gap": _finite(aggregate.worst),
        "worst_instance": aggregate.worst_instance,
        second: _finite(aggregate.second_gap),
        "solver_error": fmean(result.solver_error for result in counted),
        "fallbacks": aggregate.fallbacks,
        "simulation_half_width": aggregate.simulation_half_width,
        "seed_half_width": aggregate.seed_half_width,
        "tied_with_best": aggregate.tied,
        "median_seconds": aggregate.seconds,
        "profile": {
            "gaps": list(PROFILE_GAPS),
            "shares": aggregate.share_within(np.array(PROFILE_GAPS)).tolist(),
        },
    }


def to_document(results: Results, ranked: list[Aggregate]) -> dict[str, Any]:
    counted = with_gaps(results)
    return {
        "format_version": FORMAT_VERSION,
        **results.model_dump(mode="json", exclude={"results"}),
        "resamples_instances": any(result.is_sampled for result in counted),
        "summary": [_summary_record(each, counted) for each in ranked],
        "groups": {
            group: [_summary_record(each, members) for each in aggregates(results, members)]
            for group, members in groups_of(results).items()
        },
        "results": [_instance_record(result, results) for result in results.results],
    }


def to_json(document: dict[str, Any]) -> str:
    """Indented, but with each list of numbers on one line."""
    text = json.dumps(document, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+\d.e,\s]+\]", lambda numbers: "".join(numbers[0].split()), text) + "\n"
