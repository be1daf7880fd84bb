"""What the generalist's network reads. No feature has a unit, and none depends on the order of products."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.values.prior import Prior
from flexenv.agents.values.sizing import Sizes
from flexenv.support.compiled import Floats

WINDOWS = np.array([0, 1, 2, 3, 5, 8, 14, 24])  # the outlook is averaged between these periods
PRODUCT_FEATURES, KNOT_FEATURES = 60, 16


class Features(NamedTuple):
    """[state, product, ...]."""

    products: Tensor  # [..., feature]; the plant's are among them
    knots: Tensor  # [..., knot, feature]
    work_share: Tensor
    value: Tensor  # `Sizes.value`, over `scale`
    prior: Tensor  # [..., knot]: the product's own values, over `scale`
    usual: Tensor  # [..., knot]: weights that sum to 1, on the stock that it usually has
    work: Tensor  # [..., knot]: the work above that stock, over the spread of all work
    scale: Floats  # [state]: the size of differences in the whole plant's cost to come


def _log(ratio: Floats, limit: float = 5.0) -> Floats:
    """Bounded, so that a plant far outside the family looks like one at its edge."""
    return np.asarray(np.log(np.clip(ratio, np.exp(-limit), np.exp(limit))) / 2)


def _windows(values: Floats) -> Floats:
    """[window, state, ...] from [state, period, ...]."""
    sums = np.add.reduceat(np.moveaxis(values[:, : WINDOWS[-1]], 1, 0), WINDOWS[:-1])
    return np.asarray((sums.T / np.diff(WINDOWS)).T)


def _plant_features(prior: Prior, sizes: Sizes) -> list[Floats]:
    """Each is [state]."""
    stages, plant, outlook = prior.stages, prior.stages.plant, prior.stages.outlook
    work, capacity = sizes.rate @ plant.use, np.minimum(outlook.capacity, sizes.ceiling[:, None])
    coming = (outlook.mean @ plant.use).cumsum(axis=1)[:, WINDOWS[2::2]]
    offered = capacity.cumsum(axis=1)[:, WINDOWS[2::2]] + 0.1 * sizes.capacity[:, None]
    next_risk = np.zeros(len(work))
    if stages.model is not None:
        relative = capacity[:, 0] / sizes.capacity
        next_risk = np.sqrt(
            (stages.transitions @ relative**2 - (stages.transitions @ relative) ** 2).clip(min=0)
        )
    apart = np.linalg.norm(stages.in_states(stages.std) * plant.use, axis=1) + work / 100
    return [
        *(_windows(capacity) / sizes.capacity - 1).clip(max=2),
        *(2 * (coming / offered).clip(max=2) - 1.5).T,
        3 * (work / sizes.capacity).clip(max=1.6) - 2.2,
        _log(sizes.work_std / sizes.spare),
        _log(sizes.work_std / sizes.capacity) + 1,
        _log(1 + sizes.peak / sizes.capacity),
        _log((stages.in_states(stages.work_std) + work / 100) / apart) * 4,
        2 * sizes.setup_time / sizes.spare,
        _log(1 + sizes.queue / sizes.work_std) * 2,
        _log(1 + sizes.frequency.sum(axis=1), 3) * 2,
        _log((sizes.lot**2 @ plant.use**2) ** 0.5 / sizes.capacity + 0.1),
        sizes.rate @ (plant.use * plant.loses_sales) / work,
        3 * next_risk,
        *np.outer([3 / plant.products**0.5 - 1, plant.carryover, stages.model is None], np.ones(len(work))),
    ]


def _product_features(prior: Prior, sizes: Sizes) -> list[Floats]:
    """Each broadcasts to [state, product]."""
    stages, plant = prior.stages, prior.stages.plant
    work, capacity = sizes.rate * plant.use, sizes.capacity[:, None]
    share, outlook = work / work.sum(axis=1, keepdims=True), stages.outlook
    relative = []
    for cost in (plant.holding / plant.use, plant.shortage / plant.use):
        order = np.argsort(cost)
        cheaper = np.column_stack([np.zeros(len(share)), share[:, order].cumsum(axis=1)])
        # The share of all work that is cheaper, with near ties counted by half.
        ends = [np.searchsorted(cost[order], cost * factor) for factor in (0.97, 1.03)]
        relative += [
            2 * _log(cost / np.exp(share @ np.log(cost))[:, None], 3),
            2 * _log(cost / cost.min(), 3),
            cheaper[:, ends[0]] + cheaper[:, ends[1]] - 1,
        ]
    std, noise = _windows(outlook.std), sizes.spread / np.sqrt(plant.lead_time + 1)
    return [
        *(2 * _log(0.5 + 0.5 * _windows(outlook.mean) / sizes.rate)),
        *(2 * _log(0.5 + 0.5 * std[[0, 1, 4, 6]] / noise)),
        *relative,
        sizes.safety - 1.3,
        1.0 * plant.loses_sales,
        _log(1.0 + plant.lead_time, 3) * 2,
        _log(1.0 + plant.lead_time * plant.loses_sales, 3) * 2,
        _log(noise / sizes.rate) * 2 + 0.7,
        _log(1 + sizes.lot / sizes.rate) * 2 - 1,
        _log(1 + sizes.lot / sizes.spread) * 2 - 1,
        np.sign(sizes.setup_price),
        plant.setup_cost / (sizes.setup_price + 1e-300),
        _log(1 + sizes.setup_price / sizes.value) * 3,
        (3 * plant.setup_time / capacity).clip(max=3),
        _log(work / capacity, 6) + 1,
        _log(0.1 + (sizes.lot * plant.use + plant.setup_time) / capacity) * 2,
        _log(1 + sizes.batch / sizes.width) * 3,
        np.tanh(np.maximum(plant.batch_multiple, plant.whole_units) / sizes.width),
        _log(share * plant.products, 3),
        _log(sizes.value / sizes.value.mean(axis=1, keepdims=True), 3),
        2 * share,
        _log(sizes.width * plant.use / (sizes.work_std + sizes.queue)[:, None]),
    ]


def _tensor(values: Floats) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32))


def features_of(prior: Prior) -> Features:
    stages, plant = prior.stages, prior.stages.plant
    sizes = Sizes(*map(stages.by_state, prior.sizes))
    columns = [*_product_features(prior, sizes), *(each[:, None] for each in _plant_features(prior, sizes))]
    products = np.empty((*sizes.rate.shape, len(columns)), np.float32)
    for index, column in enumerate(columns):
        products[..., index] = column

    def over(unit: Floats, values: Floats) -> Tensor:
        return _tensor(values / unit[..., None])

    own, costs = prior.values[0], prior.period_costs
    above = prior.knots - stages.in_states(stages.exposure)[..., None]
    centred = above - (sizes.safety * sizes.width)[..., None]
    spread = np.maximum(stages.in_states(stages.exposure_std), sizes.spread / 2)
    score, cycle = over(spread, above), over(sizes.width, centred)
    all_work = np.linalg.norm(sizes.width * plant.use, axis=1) + sizes.queue + sizes.peak / 4
    lost = prior.works / plant.use[:, None] - prior.knots
    work, cells = over(all_work[:, None] / plant.use, centred + lost), np.gradient(prior.knots, axis=2)
    relative = over(sizes.value, own)
    knots = [
        cycle.asinh(),
        *((cycle * 1.2 + shift).tanh() for shift in (-2, 0, 2)),
        (score / 2).asinh(),
        *((score - shift).tanh() for shift in (0, 1.5)),
        (over(sizes.rate, above) / 3).asinh(),
        over(sizes.capacity[:, None] / plant.use, centred).asinh(),
        work.asinh(),
        relative.asinh() - 1,
        (2 * relative - over(sizes.value, 2 * sizes.setup_price[..., None])).tanh(),
        over(sizes.value, 2 * (prior.values[-1] - own)).asinh(),
        over(sizes.value / sizes.width, np.gradient(own, axis=2) / cells).asinh(),
        over(sizes.cost, costs).asinh() - 1,
        over(plant.holding + plant.shortage, 3 * np.gradient(costs, axis=2) / cells) + 1,
    ]
    scale, product_work = np.linalg.norm(sizes.value, axis=1), sizes.rate * plant.use
    return Features(
        products=torch.from_numpy(products),
        knots=torch.stack(knots, -1).clamp(-8, 8),
        work_share=_tensor(product_work / product_work.sum(axis=1, keepdims=True)),
        value=over(scale, sizes.value),
        prior=over(scale[:, None], own),
        usual=(_tensor(np.log(cells / prior.step[..., None])) - cycle.square() / 2).softmax(-1),
        work=work,
        scale=scale,
    )
