"""`tuned` on the paper's model: a base-stock policy whose whole path of targets is optimised by simulation.

AF rations for this period alone. Here the derivative of the long-run cost with respect to every knot of the
path comes from one simulation run backwards (infinitesimal perturbation analysis), so each target also
answers for the shortfalls it leaves to later periods. A step costs the same per product for any N.
"""

import math
from collections.abc import Iterator

import numpy as np

from flexenv.baselines.bounds.myopic import FAR
from flexenv.baselines.policies.fitting.store import stored_fit
from flexenv.baselines.policies.paper.af import af_path
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy, allocate
from flexenv.baselines.policies.paper.balancing import search
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.plant.transition import transition
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.scoring.evaluation import default_periods, score_policy
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.compiled import Floats, Ints, filling_kernel, thread_map
from flexenv.support.progress import progress

KNOTS = 14
STEPS = 200
STRETCH = 20  # steps that a descent runs on its own thread, between chances to report or to stop
LEARNING_RATE = 0.08
CHAINS = 2


@filling_kernel
def _forward(
    path: Floats,
    capacity: float,
    stock: Floats,
    demand: Floats,
    states: Ints,
    plans: Floats,
    levels: Floats,
    places: Floats,
) -> None:
    for t in range(len(plans)):
        places[t, 0], places[t, 1] = allocate(path, states[t], stock, capacity, plans[t])
        for n in range(len(stock)):
            levels[n, t], stock[n] = transition(stock[n], plans[t, n], demand[n, t])


@filling_kernel
def _backward(
    path: Floats, states: Ints, plans: Floats, slopes: Floats, places: Floats, worth: Floats, gradient: Floats
) -> None:
    """`worth` is the cost to come of one more unit of each product."""
    for t in range(len(plans) - 1, -1, -1):
        state, knot, share = states[t], int(places[t, 0]), places[t, 1]
        weighted = total = 0.0
        for n in range(len(worth)):
            worth[n] += slopes[n, t]
            if knot >= 0 and plans[t, n] > 0:
                drop = path[state, knot, n] - path[state, knot + 1, n]
                weighted += drop * worth[n]
                total += drop
        # A unit more of a rationed product moves all of them along the path; otherwise it is just not made.
        price = weighted / total if total > 0 else 0.0
        for n in range(len(worth)):
            if plans[t, n] > 0:
                gradient[state, max(knot, 0), n] += (1 - share) * (worth[n] - price)
                gradient[state, knot + 1, n] += share * (worth[n] - price)
                worth[n] = price


def _run(model: Model, path: Floats, chains: Chains, periods: int) -> tuple[Floats, Floats, Ints]:
    """Move a chain on.

    Return the cost's gradient in the path, and each period's knot and share, and state.
    """
    block = model.sampler.block(chains.keys, np.array([chains.time]), chains.states, periods)
    chains.time, chains.states = chains.time + periods, block.states[-1]
    states, demand = block.states[:-1].ravel(), block.demand.reshape(model.products, -1)
    plans, levels, places = np.empty(demand.T.shape), np.empty(demand.shape), np.empty((periods, 2))
    _forward(path, model.capacity, chains.stock.reshape(-1), demand, states, plans, levels, places)
    slopes, gradient = expected_costs(model.loss, levels, states)[1], np.zeros(path.shape)
    _backward(path, states, plans, slopes, places, np.zeros(model.products), gradient)
    return gradient, places, states


def _thin(model: Model, path: Floats, chains: Chains, periods: int) -> Floats:
    """Redraw a path with few knots, spaced by how often the system gets that far down it."""
    _, places, states = _run(model, path, chains, periods)
    reached = np.append(
        np.linspace(0, 0.75, KNOTS // 2)[1:], 1 - np.geomspace(0.15, 1e-3, KNOTS - KNOTS // 2 - 1)
    )
    lowest = -30 * (model.scale + model.buffer)
    thinned = []
    for state, knots in enumerate(path):
        rationed = places[(states == state) & (places[:, 0] >= 0)]
        rationed = rationed[np.lexsort(rationed.T[::-1])] if len(rationed) else np.zeros((1, 2))
        chosen = rationed[(reached * len(rationed)).astype(int)]
        knot, share = chosen[:, 0].astype(int), chosen[:, 1:]
        inner = np.maximum(knots[knot] - share * (knots[knot] - knots[knot + 1]), lowest)
        thinned.append([knots[0], *inner, np.minimum(inner[-1], 0) + lowest])
    return np.array(thinned)


def _descend(model: Model, path: Floats, seed: int) -> Iterator[Floats]:
    """Adam on the knots, in coordinates linear near the newsvendor level and geometric far from it."""
    periods = math.ceil(
        min(max(default_periods(model) / 100, 300 * model.states), 1e7 / model.products) / CHAINS
    )
    keys = stream_keys(seed, Purpose.FITTING, CHAINS)
    chains = [Chains(model, key, start=path[0, 0]) for key in np.split(keys, CHAINS)]
    path = _thin(model, path, chains[0], max(10 * periods, warm_up_periods(model)))
    centre, scale = model.newsvendor[:, None], model.scale
    place = np.arcsinh((path - centre) / scale)
    momentum, power, average = np.zeros((3, *place.shape))

    def path_at(place: Floats) -> Floats:
        return np.concatenate(
            [centre + scale * np.sinh(place), np.broadcast_to(-FAR * scale, centre.shape)], axis=1
        )

    for step in range(1, STEPS + 1):
        path = path_at(place)
        parts = thread_map(lambda chain, path=path: _run(model, path, chain, periods)[0], chains)  # type: ignore[misc]
        gradient = np.sum(parts, axis=0)[:, :-1] * np.cosh(place)
        momentum += 0.3 * (gradient - momentum)
        power += max(0.05, 1 / step) * (gradient**2 - power)
        rate = LEARNING_RATE * min(1, 2 * (1.05 - step / STEPS))
        place = -np.sort(rate * momentum / (np.sqrt(power) + 1e-300) - place, axis=1)
        average += (place - average) / max(step - 0.6 * STEPS, 1)
        if step % STRETCH == 0:
            path = path_at(average)
            path[:, 0] = model.units(path[:, 0])
            yield np.minimum.accumulate(path, axis=1)


def _best_path(model: Model, seed: int) -> Floats:
    starts = [af_path(model), search(model.instance, seed=seed).path]
    descents = [_descend(model, path, seed) for path in starts]
    with progress("tuning", STEPS, "steps") as bar:
        for _ in range(STEPS // STRETCH):
            paths = thread_map(next, descents)
            bar.update(STRETCH)
    policies = [BaseStockPolicy("", model, path) for path in [*paths, *starts]]
    costs = [score_policy(policy, model, seed, Purpose.SELECTION).cost for policy in policies]
    return policies[int(np.argmin(costs))].path


def tuned_path(model: Model, seed: int) -> BaseStockPolicy:
    fit = stored_fit(model, "tuned", seed, lambda: {"path": _best_path(model, seed)})
    return BaseStockPolicy("tuned", model, fit["path"], seed)
