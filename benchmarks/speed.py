"""Speed and scale against their targets. docs/speed.md has the figures.

Ratios are medians over rounds in which both sides run in turn. It needs two idle cores.
"""

import argparse
import importlib.util
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from speed_jobs import Job, scoring, stepping
from speed_plants import family, fits, leaderboard, planning, waits
from speed_tools import COMMAND, HERE, OPTIONS, against_release, medians, process, race, show

import flexenv
from flexenv import baselines
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import Chains

FIRST_STEP = (
    "import gymnasium; e = gymnasium.make('flexenv:FlexCap-v0'); e.reset(); e.step(e.action_space.sample())"
)
PAPER = ("symmetric", "priority", "search", "da", "af")
PEERS = {
    "gym_invmgmt": ["GymInvMgmt/Serial-v0", "GymInvMgmt/MultiEchelon-v0"],
    "or_gym_inventory": [
        f"or_gym_inventory/{name}-v0" for name in ("Newsvendor", "InvManagementBacklog", "NetInvMgmtBacklog")
    ],
}


def plant(products: int) -> flexenv.Instance:
    """One with every feature."""
    setups = {"setup_cost": 150.0, "setup_time": 6.5, "setup_carryover": True}
    others = {"lead_time": 3, "lost_sales": 0.5, "capacity_use": 2.5, "shifts": [2, 0, 1]}
    return flexenv.generate_instance(products, load=0.6, **setups, **others)


def with_threads(threads: int, job: Job) -> float:
    os.environ["FLEXCAP_THREADS"] = str(threads)
    try:
        return job()
    finally:
        os.environ["FLEXCAP_THREADS"] = "1"


def envs() -> None:
    for label, instance, targets in (("", "stated/t9r7", (2.5, 4)), (", a plant", plant(3), (2.2, 2))):
        for count, steps, target in zip((None, 1024), (20_000, 1001), targets, strict=True):
            ours = stepping("FlexCap-v0", count, steps, instance=instance)
            speed, ratio = race(ours, stepping("CartPole-v1", count, steps))
            measure = ("gym.make_vec, 1,024 envs" if count else "gym.make") + label
            show(measure, f"{speed:,.0f} steps/s, {ratio:.2f} x CartPole", f"{target} x", ratio >= target)
    for package, names in PEERS.items():
        if importlib.util.find_spec(package) is None:
            show(package, "not installed")
            continue
        for name in names:
            speed, ratio = race(
                stepping(f"{package}:{name}", None, 600), stepping("CartPole-v1", None, 20_000), 5
            )
            show(name, f"{speed:,.0f} steps/s, {ratio:.3f} x CartPole")


def released() -> None:
    """The release's instances, here and there, each in a process of its own on one core."""
    if OPTIONS.release is None:
        return show("released instances", "needs --release")
    jobs: dict[str, list[Any]] = {}
    for name, instance in flexenv.ENVIRONMENTS.items():
        size = flexenv.load_instance(instance).num_products
        jobs[f"{name}, single"] = ["stepping", name, None, 4000]
        jobs[f"{name}, 1,024 envs"] = ["stepping", name, 1024, 900 // size]
    for instance, periods in (
        ("stated/t9r7", 300_000),
        ("core/regimes-v1", 300_000),
        ("core/n100-v1", 30_000),
    ):
        jobs[f"scoring af on {instance}"] = ["scoring", "af", instance, periods]
    jobs["scoring pi"] = ["scoring_agent", "pi", "frontier/changeover-v1", 100_000]
    jobs["scoring a function"] = ["scoring", "af", "stated/t9r7", 300_000, True]

    def serve(checkout: Path) -> Any:
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        variables = os.environ | {"PYTHONPATH": str(checkout), "TQDM_DISABLE": "1"}
        return subprocess.Popen([sys.executable, HERE / "speed_jobs.py"], env=variables, **options)

    def ask(server: Any, job: list[Any]) -> float:
        print(json.dumps(job), file=server.stdin, flush=True)
        return float(server.stdout.readline())

    with serve(HERE.parent) as ours, serve(OPTIONS.release) as theirs:
        for measure, job in jobs.items():
            speed, ratio = medians(partial(ask, ours, job), partial(ask, theirs, job), 7)
            show(measure, f"{speed:,.0f} periods/s, {ratio:.2f} x the release", "0.9 x", ratio >= 0.9)
    return None


def cold() -> None:
    rounds = 1 if OPTIONS.short else 3
    against_release("first gym.make and step", ["-c", FIRST_STEP], rounds=rounds)
    against_release("first flexcap compare", [*COMMAND, "compare"], rounds=rounds)


def scores() -> None:
    instance, periods = "stated/t9r7", 4_000_000
    model = model_of(flexenv.load_instance(instance))

    def drawing() -> float:
        chains = Chains(model, stream_keys(0, Purpose.SCORING, 32))
        return sum(block.keys.size for block in chains.blocks(periods // 32))

    def numpy_drawing() -> float:
        return len(np.random.default_rng(0).standard_gamma(12.0, (periods // 4, 3)))

    for name in (*PAPER, "tuned"):
        job = scoring(name, instance, periods)
        (speed, ours), (_, numpys) = race(job, drawing, 3), race(job, numpy_drawing, 3)
        result = f"{speed / 1e6:.1f} M periods/s, {ours:.2f} x our draws, {numpys:.2f} x numpy's"
        show(f"scoring {name}, one core", result, "5 M", speed >= 5e6)


def cores() -> None:
    instance, policy = "printed/t9r7", baselines.af("printed/t9r7")
    seeds = {1: iter(range(100)), 2: iter(range(100))}
    results: dict[int, list[Any]] = {1: [], 2: []}

    def score(threads: int) -> float:
        results[threads].append(flexenv.evaluate(policy, instance, periods=10_000_000))
        return 1

    def fit(name: str, threads: int) -> float:
        # A renamed instance is fitted anew, where the same one would come from memory.
        fresh = flexenv.load_instance(instance).replace(name=f"{threads}-{next(seeds[threads])}")
        results[threads].append(baselines.fit_policy(name, fresh).base_stocks.tolist())
        return 1

    jobs = {"scoring": score} | {f"fitting {name}": partial(fit, name) for name in ("search", "tuned")}
    for label, job in jobs.items():
        _, ratio = race(*(partial(with_threads, threads, partial(job, threads)) for threads in (2, 1)), 5)
        same = results[1] == results[2]
        result = f"{ratio:.2f} x one core, {'identical' if same else 'DIFFERENT'} results"
        show(f"two cores, {label}", result, "1.7 x", ratio >= 1.7 and same)


def commands() -> None:
    for arguments, limit, target in ((["compare"], 3.3, "about 3 s"), (["--help"], 0.7, "well under 1 s")):
        seconds = statistics.median([process(*COMMAND, *arguments).seconds for _ in range(6)][1:])
        show(f"flexcap {arguments[0]}, warm", f"{seconds:.2f} s", target, seconds <= limit)


def products() -> None:
    def growth(label: str, make_job: Callable[[str, int], Job], target: int = 3) -> None:
        speed, ratio = race(*(make_job(f"scale/n{size}-v1", size) for size in (10, 1000)), 3)
        result = f"{1e9 / speed:.1f} ns at 10, {ratio:.2f} x that at 1,000"
        show(f"time per product and period, {label}", result, f"{target} x", ratio <= target)

    def env_job(envs: int | None, is_plant: bool, instance: str, size: int) -> Job:
        steps = 4_000_000 // (size * (envs or 100))
        job = stepping("FlexCap-v0", envs, steps, instance=plant(size) if is_plant else instance)
        return lambda: size * job()

    def rule_job(name: str, instance: str, size: int) -> Job:
        policy, model = baselines.fit_policy(name, instance), model_of(flexenv.load_instance(instance))
        # The load is high but capacity seldom binds at 1,000 products, so start each period short of it.
        rng = np.random.default_rng(0)
        stock = policy.base_stocks - model.long_run_mean * rng.uniform(0.5, 2.5, (2_000_000 // size, size))
        return lambda: policy(stock).size

    for label, is_plant in (("", False), (" of a plant", True)):
        growth(f"single env{label}", partial(env_job, None, is_plant))
        growth(f"64 envs{label}", partial(env_job, 64, is_plant), 1)
    for name in () if OPTIONS.short else (*PAPER, "tuned"):
        growth(name, partial(rule_job, name))


def sizes() -> None:
    seconds, megabytes, _ = process(*COMMAND, "compare", "scale/n1000-v1", "--policies", ",".join(PAPER))
    result, met = f"{seconds:.0f} s, {megabytes:.0f} MB", seconds <= 70 and megabytes < 1024
    show("bound and the paper's baselines, 1,000 products", result, "about a minute, 1 GB", met)
    short, long = (
        process(*COMMAND, "compare", "--policies", "af", "--periods", str(10**n))[1] for n in (7, 8)
    )
    result = f"{short:.0f} MB, then {long:.0f} MB"
    show("memory at ten times the horizon", result, "flat", long < 1.05 * short)


def optimum() -> None:
    solve = "import flexenv.baselines; flexenv.baselines.optimal({})"
    small = "flexenv.generate_instance(2, load=0.7)"
    against_release(
        "the optimum of printed/t9r7", ["-c", solve.format("'printed/t9r7'")], ["-c", solve.format(small)]
    )


def training() -> None:
    against_release("python train.py", [*COMMAND, "train"], [*COMMAND, "train", "--steps", "20000"])


def paper() -> None:
    reproduce, tables = [*COMMAND, "reproduce", "--format", "json"], ["--tables", "9"] * OPTIONS.short
    warm_up = [*COMMAND, "compare", "printed/t9r7", "--policies", "af,search,da"]
    outputs = against_release(" ".join(["flexcap reproduce", *tables]), reproduce + tables, warm_up)
    if len(outputs) == 2:
        costs = ([each for each in json.loads(text)["entries"] if each["column"] != "lb"] for text in outputs)
        pairs = [(ours, theirs) for ours, theirs in zip(*costs, strict=True) if theirs["half_width"]]
        moved = max(abs(ours["ours"] - theirs["ours"]) / theirs["half_width"] for ours, theirs in pairs)
        widened = max(ours["half_width"] / theirs["half_width"] for ours, theirs in pairs)
        result = f"moved {moved:.2f} intervals, widened {widened:.2f} x"
        show("its policies' costs, at most", result, "the same", moved < 1 and widened < 1.05)


# Whole processes come first: a child's peak memory starts from its parent's.
PROCESSES = cold, waits, fits, leaderboard, commands, sizes, optimum, training, paper, released
JOBS = *PROCESSES, envs, family, planning, scores, cores, products
SECTIONS = {job.__name__: job for job in JOBS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default, all")
    parser.add_argument(
        "--release", type=lambda text: Path(text).resolve(), help="a checkout of an earlier release"
    )
    parser.add_argument("--short", action="store_true", help="fewer rounds, tables and rules")
    parser.add_argument("--busy", action="store_true", help="on a busy machine: CPU time, on one thread")
    parser.parse_args(namespace=OPTIONS)
    if unknown := set(OPTIONS.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if OPTIONS.release and not (OPTIONS.release / "flexenv").is_dir():
        parser.error(f"--release: {OPTIONS.release} is no checkout of FlexCap")
    os.environ["FLEXCAP_THREADS"] = "1"
    for name, section in SECTIONS.items():
        if name in (OPTIONS.sections or SECTIONS):
            section()
