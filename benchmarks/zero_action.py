"""Fit the constants of the family env's zero action, and score the rule.

    python benchmarks/zero_action.py fit --pairs 8000   # prints the constants, from the training split
    python benchmarks/zero_action.py score              # gaps to the optimum on held-out plants

Fitting is an evolution strategy on the logarithms of the constants. It lowers the mean logarithm of the cost.
"""

import argparse

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.baselines.policies.outlook.zero_action import zero_action
from flexenv.demand.streams import Purpose
from flexenv.family.coefficients import COEFFICIENTS, Coefficients, row_names
from flexenv.family.episodes import slot_of
from flexenv.family.simulator import FamilySimulator
from flexenv.family.slots import COST
from flexenv.problem.held_out import SIZES
from flexenv.support.compiled import Floats
from flexenv.support.progress import progress

NAMES = row_names(Coefficients)
IS_FITTED = np.array([name not in ("reach", "hold") for name in NAMES])
PAIRS_A_STEP = 24
SOLVED = ["changeover", "unlike", "weekends", "breakdowns", "season", "machine", "everything"]


class Trial:
    """Some plants, played for some periods. `backlog` is the periods of demand that they start behind."""

    def __init__(self, family: str, envs: int, periods: int, backlog: float = 0, **ranges: object) -> None:
        ranges_of = flexenv.load_family(family, **ranges)
        self.simulator = FamilySimulator(ranges_of, "train", ranges_of.max_products, envs)
        self.periods, self.backlog = periods, backlog

    def log_costs(self, rule: Floats, seed: int) -> Floats:
        simulator = self.simulator
        simulator.slots = simulator.slots._replace(rule=rule[:, None].copy())
        simulator.reset(range(seed * simulator.envs, (seed + 1) * simulator.envs), purpose=Purpose.FITTING)
        for env in range(simulator.envs if self.backlog else 0):
            plant = slot_of(simulator.slots, env, int(simulator.status(env).products[0])).plant
            simulator.slots.stock[env, : plant.products] -= (
                np.rint(self.backlog * plant.rate) * ~plant.loses_sales
            )
        actions = np.zeros((simulator.envs, simulator.max_products), np.float32)
        observations = np.empty((simulator.envs, simulator.observation_size), np.float32)
        records = np.empty((self.periods, simulator.envs, simulator.record_size))
        for record in records:
            simulator.step_into(actions, observations, record)
        return np.log(records[self.periods // 8 :, :, COST].mean(axis=0))


def fit(pairs: int, seed: int, rate: float) -> None:
    plants, small = Trial("plants-v1", 10, 1500), Trial("plants-v1", 24, 700, **SIZES["small"])
    large, behind = Trial("plants-v1", 3, 400, products=[13, 60]), Trial("plants-v1", 8, 800, backlog=15)
    trials = [plants, plants, small, small, small, Trial("drift-v1", 20, 200), large, behind]
    random = np.random.default_rng(seed)
    centre, steps = np.log(COEFFICIENTS[:, 0]), pairs // PAIRS_A_STEP
    momentum, power, average = np.zeros(len(NAMES)), 0.0, centre.copy()
    with progress("fitting", steps, "steps") as bar:
        for step in range(1, steps + 1):
            direction, remaining = np.zeros(len(NAMES)), 1 - step / steps
            for pair in range(PAIRS_A_STEP):
                change, plants_seed = (
                    random.standard_normal(len(NAMES)) * IS_FITTED,
                    int(random.integers(2**40)),
                )
                up, down = (
                    trials[pair % len(trials)].log_costs(np.exp(centre + sign * 0.15 * change), plants_seed)
                    for sign in (1, -1)
                )
                direction += np.clip(down - up, -0.5, 0.5).mean() * change
            momentum += 0.2 * (direction - momentum)
            power += max(0.05, 1 / step) * ((direction**2).mean() - power)
            centre += rate * (0.2 + 0.8 * remaining) * momentum / np.sqrt(power)
            average += (centre - average) / max(step - 0.75 * steps, 1)
            bar.update()
    for name, value in zip(NAMES, np.exp(average), strict=True):
        print(f"    {name}={float(f'{value:.3g}')},")


def score() -> None:
    for label, names in (
        ("the solved frontier plants", [f"frontier/{name}-v1" for name in SOLVED]),
        ("unseen/small", flexenv.instance_names("unseen/small")),
    ):
        gaps = []
        for name in names:
            optimum = baselines.known_optimum(name)
            assert optimum is not None
            gaps.append(flexenv.evaluate(zero_action(name), name).cost / optimum.cost - 1)
            print(f"{name:<26} {gaps[-1]:7.1%}")
        print(f"{label}: mean {np.mean(gaps):.1%}, median {np.median(gaps):.1%}, worst {max(gaps):.1%}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["fit", "score"])
    parser.add_argument("--pairs", type=int, default=8000, help="of opposite changes to try")
    parser.add_argument("--rate", type=float, default=0.08, help="the first step size")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    fit(arguments.pairs, arguments.seed, arguments.rate) if arguments.task == "fit" else score()
