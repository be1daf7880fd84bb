"""Speed and scale against their targets: python benchmarks/speed.py [SECTION ...]

Ratios are medians over rounds in which both sides run in turn, in one process. It needs two idle cores.
docs/speed.md has the figures.
"""

import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from typing import Any

import gymnasium as gym
import numpy as np

import flexenv
from flexenv import baselines
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import Chains

Job = Callable[[], float]  # does some work, and returns how much

PAPER = ("symmetric", "priority", "search", "da", "af")
PEERS = {
    "gym_invmgmt": ["GymInvMgmt/Serial-v0", "GymInvMgmt/MultiEchelon-v0"],
    "or_gym_inventory": [
        f"or_gym_inventory/{name}-v0" for name in ("Newsvendor", "InvManagementBacklog", "NetInvMgmtBacklog")
    ],
}


def rate(job: Job) -> float:
    start = time.perf_counter()
    return job() / (time.perf_counter() - start)


def race(ours: Job, yardstick: Job, rounds: int = 9) -> tuple[float, float]:
    """Our median rate, and the median ratio of it to the yardstick's. The first round only warms up."""
    rates = [(rate(ours), rate(yardstick)) for _ in range(rounds + 1)][1:]
    return statistics.median(a for a, _ in rates), statistics.median(a / b for a, b in rates)


def show(measure: str, result: str, target: str = "", met: bool = True) -> None:
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"{measure:<52} {result:<44} {verdict}", flush=True)


def stepping(env: Any, steps: int) -> Job:
    """Random actions drawn beforehand; a vector env resets itself."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions, width = [env.action_space.sample() for _ in range(64)], getattr(env, "num_envs", None)

    def job() -> float:
        for action in islice(cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if width is None and (terminated or truncated):
                env.reset()
        return steps * (width or 1)

    return job


def scoring(policy: flexenv.Policy, instance: str, periods: int) -> Job:
    return lambda: flexenv.evaluate(policy, instance, periods=periods).periods


def with_threads(threads: int, job: Job) -> float:
    os.environ["FLEXCAP_THREADS"] = str(threads)
    try:
        return job()
    finally:
        os.environ["FLEXCAP_THREADS"] = "1"


def process(*arguments: str, **variables: str) -> tuple[float, float]:
    """Seconds and peak megabytes of a new Python process that may use every core."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], env=environment | variables, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def command(*arguments: str, **variables: str) -> tuple[float, float]:
    return process("-m", "flexenv.cli", *arguments, **variables)


def envs() -> None:
    cartpole = stepping(gym.make("CartPole-v1"), 20_000)
    speed, ratio = race(stepping(gym.make("FlexCap-v0"), 20_000), cartpole)
    show("gym.make", f"{speed:,.0f} steps/s, {ratio:.2f} x CartPole", "1.5 x", ratio >= 1.5)
    speed, ratio = race(*(stepping(gym.make_vec(name, 1024), 3003) for name in ("FlexCap-v0", "CartPole-v1")))
    show("gym.make_vec, 1,024 envs", f"{speed:,.0f} steps/s, {ratio:.2f} x CartPole", "3 x", ratio >= 3)
    for package, names in PEERS.items():
        if importlib.util.find_spec(package) is None:
            show(package, "not installed")
            continue
        for name in names:
            speed, ratio = race(stepping(gym.make(f"{package}:{name}"), 600), cartpole, 5)
            show(name, f"{speed:,.0f} steps/s, {ratio:.3f} x CartPole")


def scores() -> None:
    instance, periods = "stated/t9r7", 4_000_000
    model = model_of(flexenv.load_instance(instance))

    def drawing() -> float:
        chains = Chains(model, stream_keys(0, Purpose.SCORING, 32))
        return sum(block.keys.size for block in chains.blocks(periods // 32))

    def numpy_drawing() -> float:
        return len(np.random.default_rng(0).standard_gamma(12.0, (periods // 4, 3)))

    for name in (*PAPER, "tuned"):
        job = scoring(baselines.fit_policy(name, instance), instance, periods)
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
        seconds = statistics.median([command(*arguments)[0] for _ in range(6)][1:])
        show(f"flexcap {arguments[0]}, warm", f"{seconds:.2f} s", target, seconds <= limit)


def products() -> None:
    def growth(label: str, make_job: Callable[[str, int], Job]) -> None:
        speed, ratio = race(*(make_job(f"scale/n{size}-v1", size) for size in (10, 1000)), 3)
        result = f"{1e9 / speed:.1f} ns at 10, {ratio:.2f} x that at 1,000"
        show(f"time per product and period, {label}", result, "3 x", ratio <= 3)

    def env_job(envs: int | None, instance: str, size: int) -> Job:
        env = (
            gym.make_vec("FlexCap-v0", envs, instance=instance)
            if envs
            else gym.make("FlexCap-v0", instance=instance)
        )
        job = stepping(env, 10_000_000 // (size * (envs or 100)))
        return lambda: size * job()

    def rule_job(name: str, instance: str, size: int) -> Job:
        policy, model = baselines.fit_policy(name, instance), model_of(flexenv.load_instance(instance))
        # The load is high but capacity seldom binds at 1,000 products, so start each period short of it.
        rng = np.random.default_rng(0)
        stock = policy.base_stocks - model.long_run_mean * rng.uniform(0.5, 2.5, (2_000_000 // size, size))
        return lambda: policy(stock).size

    growth("single env", partial(env_job, None))
    growth("64 envs", partial(env_job, 64))
    for name in (*PAPER, "tuned"):
        growth(name, partial(rule_job, name))


def sizes() -> None:
    seconds, megabytes = command("compare", "scale/n1000-v1", "--policies", ",".join(PAPER))
    result, met = f"{seconds:.0f} s, {megabytes:.0f} MB", seconds <= 70 and megabytes < 1024
    show("bound and the paper's baselines, 1,000 products", result, "about a minute, 1 GB", met)
    short, long = (command("compare", "--policies", "af", "--periods", str(10**n))[1] for n in (7, 8))
    result = f"{short:.0f} MB, then {long:.0f} MB"
    show("memory at ten times the horizon", result, "flat", long < 1.05 * short)


def optimum() -> None:
    with tempfile.TemporaryDirectory() as cache:
        solve = "from flexenv import baselines; baselines.optimal('printed/t9r7')"
        seconds, megabytes = process("-c", solve, FLEXCAP_CACHE_DIR=cache)
    result, met = f"{seconds:.0f} s, {megabytes:.0f} MB", seconds <= 70 and megabytes < 2048
    show("the optimum of printed/t9r7", result, "about a minute, 2 GB", met)


def paper() -> None:
    for reading in ("printed", "stated"):
        seconds, _ = command("reproduce", "--reading", reading)
        show(f"flexcap reproduce, {reading}", f"{seconds:.0f} s", "about three minutes", seconds <= 190)


# Whole processes come first: a child's peak memory starts from its parent's.
SECTIONS = {job.__name__: job for job in (commands, sizes, optimum, paper, envs, scores, cores, products)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    os.environ["FLEXCAP_THREADS"] = "1"
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
