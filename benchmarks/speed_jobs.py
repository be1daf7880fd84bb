"""Work to time, through the first release's public names alone, so that any checkout can run it.

As a script it serves speed.py: each line in is a job's name and arguments, and each line out is a rate.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache
from itertools import cycle, islice
from typing import Any

import gymnasium as gym

import flexenv
from flexenv import baselines

Job = Callable[[], float]  # does some work, and returns how much


def stepping(name: str, envs: int | None, steps: int, **arguments: Any) -> Job:
    """Random actions drawn beforehand; a vector env resets itself."""
    env: Any = gym.make_vec(name, envs, **arguments) if envs else gym.make(name, **arguments)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(64)]

    def job() -> float:
        for action in islice(cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if envs is None and (terminated or truncated):
                env.reset()
        return steps * (envs or 1)

    return job


def scoring(name: str, instance: str, periods: int, as_function: bool = False) -> Job:
    rule = baselines.fit_policy(name, instance)
    policy = (lambda inventory, demand_state: rule(inventory, demand_state)) if as_function else rule
    return lambda: flexenv.evaluate(policy, instance, periods=periods).periods


def scoring_agent(name: str, instance: str, periods: int) -> Job:
    from flexenv.agents import load_agent

    agent = load_agent(name, instance)
    return lambda: flexenv.evaluate(agent, instance, periods=periods).periods


@cache
def _job(line: str) -> Job:
    name, *arguments = json.loads(line)
    return {"stepping": stepping, "scoring": scoring, "scoring_agent": scoring_agent}[name](*arguments)


if __name__ == "__main__":
    for line in sys.stdin:
        job, start = _job(line), time.process_time()
        print(job() / (time.process_time() - start), flush=True)
