"""The policies that plan from an outlook, and so need no law of demand."""

import os
from typing import Any

from flexenv import baselines
from flexenv.baselines.policies.choice import OUTLOOK_RULES
from flexenv.experiments.entrants import fallback_note, import_object, is_import, resolve_agent
from flexenv.plant.plant import Plant
from flexenv.problem.replay import Replay
from flexenv.scoring.adapters import as_policy, reads_outlook
from flexenv.scoring.policy import Policy
from flexenv.support.errors import InputError, suggest

FORECAST, SMOOTHING, MILP, GENERALIST = PLANNERS = "forecast", "smoothing", "milp", "generalist"
BACK_TESTED = PLANNERS  # unless others are asked for


def default_planner(plant: Plant) -> str:
    """The cheapest on validation replays of its kind: `python benchmarks/planners.py` measures it."""
    return MILP if plant.has_setups or plant.has_batches else FORECAST


def policy_name(policy: Any) -> str:
    if isinstance(policy, str):
        return policy
    names = (getattr(policy, attribute, None) for attribute in ("label", "name", "__name__"))
    return next((name for name in names if isinstance(name, str)), "agent")


def check_planner(policy: Any) -> None:
    """Refuse a name that cannot plan a history, before any long work."""
    if (
        not isinstance(policy, str)
        or policy in (*PLANNERS, *OUTLOOK_RULES)
        or is_import(policy)
        or os.path.isdir(policy)
    ):
        return
    if policy in baselines.ALL_NAMES:
        raise InputError(
            f"policy: {policy} needs an instance; make one with flexcap fit, or choose from "
            f"{', '.join(PLANNERS)}"
        )
    if not policy.startswith(f"{GENERALIST}-"):
        raise InputError(f"policy: unknown value {policy!r}; {suggest(policy, PLANNERS)}")


def needs_no_law(spec: str) -> bool:
    """Whether what `--agent` names plans from an outlook."""
    if is_import(spec):
        return reads_outlook(import_object(spec))
    from flexenv.agents.saved.loading import is_generalist

    return is_generalist(spec)


def planner_on(policy: Any, replay: Replay, seed: int = 0) -> Policy:
    """From one of `PLANNERS`, from what `--agent` takes, or from what `as_policy` takes."""
    if isinstance(policy, str):
        policy = (
            OUTLOOK_RULES[policy](replay, seed=seed)
            if policy in OUTLOOK_RULES
            else resolve_agent(policy, replay)[1]
        )
    return as_policy(policy, replay, seed=seed)


def notes_of(name: str, policy: Policy) -> list[str]:
    """What a policy has to say of itself once it has played, such as that it fell back on a rule."""
    note = fallback_note(policy)
    return [note if note.startswith(name) else f"{name}: {note}"] if note else []
