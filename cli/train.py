"""`flexcap train`."""

import json
import re
import shlex
import statistics
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexenv.cli.options import (
    DEFAULT_INSTANCE,
    FORMATS,
    INSTANCE_HELP,
    Format,
    Overwrite,
    Periods,
    Policies,
    print_json,
    say,
    split_list,
)
from flexenv.support.errors import InputError, check_choice
from flexenv.support.files import read_mapping, write_atomic

if TYPE_CHECKING:
    from flexenv.agents import Agent
    from flexenv.experiments.comparison import Comparison

RUNS = Path("runs")
MAX_SEEDS = 100
STARTS = {
    "generalist": "the generalist",
    "rule": "the plans of the rule for plants",
    "tuned": "the plans of `tuned`",
}


def _parse_seeds(text: str) -> list[int]:
    parts = split_list(text)
    if not 1 <= len(parts) <= MAX_SEEDS or not all(re.fullmatch(r"[0-9]{1,10}", part) for part in parts):
        raise InputError(
            f"seed: give a whole number from 0, or up to {MAX_SEEDS} as in 0,1,2, not {text!r:.60}"
        )
    return list(dict.fromkeys(map(int, parts)))


def _parse_settings(file: Path | None, assignments: list[str]) -> dict[str, Any]:
    settings = read_mapping(file) if file else {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"set: write NAME=VALUE, as in learning_rate=0.001, not {assignment!r:.60}")
        try:
            settings[name] = json.loads(text)
        except ValueError:
            settings[name] = text
    return settings


def _fresh_folder(stem: str) -> Path:
    RUNS.mkdir(exist_ok=True)
    for number in count(1):
        folder = RUNS / f"{re.sub(r'[^A-Za-z0-9]+', '-', stem)[:60]}-{number}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _run_to_resume(out: Path | None) -> tuple[Path, Path]:
    """The command's folder, by default the newest under runs/, and the folder of one of its seeds."""
    start = out or RUNS
    patterns = ("agent.json", "seed-*/agent.json") if out else ("*/agent.json", "*/seed-*/agent.json")
    found = [path for pattern in patterns for path in start.glob(pattern)]
    if not found:
        raise InputError(
            f"resume: there is no run in {start}; give its folder with --out, or leave out --resume"
        )
    run = max(found, key=lambda path: path.stat().st_mtime).parent
    return out or RUNS / run.relative_to(RUNS).parts[0], run


def _report(out: Path, agents: "dict[str, Agent]", result: "Comparison", format: str) -> None:
    from flexenv.agents.saved.curve import learning_curve
    from flexenv.agents.saved.run_folder import CURVE_FILE, RESULTS_FILE, unless_locked
    from flexenv.support.figures import save_figure

    with unless_locked(out / RESULTS_FILE):
        write_atomic(out / RESULTS_FILE, json.dumps(result.to_dict(), indent=2) + "\n", overwrite=True)
    references = {
        name: score.cost for name, score in result.scores.items() if name not in agents and score.stable
    }
    references |= {"optimum": result.optimum.cost} if result.optimum else {}
    references |= {"lower bound": result.best_bound.cost} if result.best_bound else {}
    histories = {name: agent.history for name, agent in agents.items()}
    curve = learning_curve(result.instance.name, histories, references)
    with unless_locked(out / CURVE_FILE):
        save_figure(curve, out / CURVE_FILE, overwrite=True)
    if format == "json":
        print_json(result.to_dict())
    else:
        print(result.table().render(format), end="", flush=True)
    if len(costs := [result.scores[name].cost for name in agents if name in result.scores]) > 1:
        spread = f"{min(costs):.5g} to {max(costs):.5g}"
        say(f"Mean of {len(costs)} seeds: {statistics.fmean(costs):.5g} ({spread})")
    say(f"Saved in {out}, with {RESULTS_FILE} and {CURVE_FILE}.")


@contextmanager
def _resumable(out: Path, seeds: list[int]) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    except KeyboardInterrupt:
        again = ["flexcap", "train", "--resume", "--out", str(out), "--seed", ",".join(map(str, seeds))]
        say(f"Stopped. To carry on from the last checkpoint: {shlex.join(again)}")
        raise typer.Exit(130) from None


def _train_on_families(
    families: list[Any], seed: int, out: Path | None, changes: dict[str, Any], **folder_use: bool
) -> None:
    from flexenv.agents import training
    from flexenv.agents.saved.curve import learning_curve
    from flexenv.agents.saved.run_folder import CURVE_FILE, unless_locked
    from flexenv.support.figures import save_figure

    name = training.describe_families(families, seed, changes).name
    out = out or _fresh_folder(f"pi-{name}")
    with _resumable(out, [seed]):
        say(f"Training pi on {name} with seed {seed}, in {out}")
        agent = training.train_generalist(families, seed=seed, out=out, settings=changes, **folder_use)
    curve = learning_curve(name, {"pi": agent.history}, {}, "cost over that of zero_action")
    with unless_locked(out / CURVE_FILE):
        save_figure(curve, out / CURVE_FILE, overwrite=True)
    again = shlex.join(["flexcap", "leaderboard", "unseen", "--agent", str(out)])
    say(f"Saved in {out}, with {CURVE_FILE}. To score it on plants that it has not seen: {again}")


def train(
    instance: Annotated[
        str | None, typer.Option(help=f"{INSTANCE_HELP} Default: {DEFAULT_INSTANCE}.")
    ] = None,
    algo: Annotated[
        str | None,
        typer.Option(help="ppo (default), sac, td3, a2c, pathwise, pi, or auto for the strongest."),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Simulated periods, in all. Default: sized from the instance.")
    ] = None,
    seed: Annotated[
        str | None, typer.Option("--seed", "--seeds", help="One seed (default 0), or several as in 0,1,2.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. Default: a new one under runs/.")
    ] = None,
    settings: Annotated[Path | None, typer.Option(help="A TOML or JSON file of settings.")] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", help="NAME=VALUE: one setting. May be repeated.")
    ] = None,
    device: Annotated[str, typer.Option(help="cpu, auto, or another of torch's devices.")] = "cpu",
    resume: Annotated[
        bool, typer.Option("--resume", help="Carry on the run in --out, or else the newest under runs/.")
    ] = False,
    overwrite: Overwrite = False,
    policies: Policies = None,
    periods: Periods = None,
    format: Format = "table",
    family: Annotated[
        str | None,
        typer.Option(help="Train one pi agent for whole families: plants-v1, drift-v1 or files of ranges."),
    ] = None,
) -> None:
    """Train an agent, save it, and score it beside the baselines."""
    check_choice("format", format, FORMATS)
    seeds = None if seed is None else _parse_seeds(seed)
    changes = _parse_settings(settings, assignments or []) | ({} if steps is None else {"steps": steps})

    from flexenv import baselines
    from flexenv.agents import training
    from flexenv.agents.saved import run_folder
    from flexenv.agents.saved.description import FamilyDescription, read_description
    from flexenv.experiments import comparison

    names = None if policies is None else split_list(policies.lower())
    for name in names or ():
        check_choice("policies", name, baselines.CHOICES)
    problem: Any = instance or DEFAULT_INSTANCE
    families: list[Any] | None = None if family is None else split_list(family)
    if resume:
        out, run = _run_to_resume(out)
        saved = read_description(run)
        if (run != out) != (len(seeds or []) > 1):
            raise InputError(f"resume: give --seed as it was when {out} was started")
        if isinstance(saved, FamilyDescription):
            families = families or list(saved.families)
        else:
            problem = instance or saved.instance
        algo, seeds = algo or saved.algo, seeds or [saved.seed]
        changes = saved.settings_to_resume(algo) | changes
    if families is not None:
        check_choice("algo", (algo or "pi").lower(), ("pi", "auto"))
        unused = {"instance": instance, "policies": policies, "periods": periods}
        unused |= {
            "device": None if device == "cpu" else device,
            "format": None if format == "table" else format,
        }
        if given := [name for name, value in unused.items() if value is not None]:
            raise InputError(f"{given[0]}: does not go with --family; leave one of them out")
        if len(seeds := seeds or [0]) > 1:
            raise InputError("seed: give one seed with --family, and start a run for each")
        _train_on_families(families, seeds[0], out, changes, resume=resume, overwrite=overwrite)
        return
    algo, seeds = (algo or "ppo").lower(), seeds or [0]
    described = training.describe(problem, algo, seeds[0], changes)
    if algo == "auto":
        say(f"auto picks {described.algo}, the strongest learner for this kind of instance")
    if described.settings.start != "scratch":
        say(f"The agent starts from {STARTS[described.settings.start]}, and learns to improve on them")
    problem, algo = described.instance, described.algo
    training.check_device(device)
    out = out or _fresh_folder(f"{algo}-{problem.name}")
    folders = {each: out / f"seed-{each}" if len(seeds) > 1 else out for each in seeds}
    for folder in (out, *folders.values()):
        run_folder.check_free(folder, may_exist=resume or overwrite)

    agents = {}
    with _resumable(out, seeds):
        for each, folder in folders.items():
            say(f"Training {algo} on {problem.name} with seed {each}, in {folder}")
            agent = training.train(
                problem,
                algo=algo,
                seed=each,
                out=folder,
                settings=changes,
                device=device,
                resume=resume,
                overwrite=overwrite,
            )
            agents[agent.label + (f" (seed {each})" if len(seeds) > 1 else "")] = agent
        # Scored on `compare`'s default seed, so that it repeats this table for any training seed.
        _report(out, agents, comparison.compare(problem, names, agents, periods=periods), format)
