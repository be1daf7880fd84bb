"""Policies as newcomers write them, on stated/t9r7."""

import random
import traceback

import numpy as np
import pytest

from flexenv import InputError, as_policy, as_predictor, baselines, evaluate, row_by_row
from flexenv.experiments import compare
from flexenv.scoring.player import playing

pytestmark = pytest.mark.filterwarnings("error::flexenv.scoring.user_code.PolicyWarning")
TARGETS = np.array([38.0, 18, 12])


def good(x, targets=TARGETS):
    wanted = np.maximum(targets - x, 0)
    return wanted * 48 / np.maximum(wanted.sum(axis=1, keepdims=True), 48)


def one_state(x):
    wanted = np.maximum(TARGETS - x, 0)
    return wanted * 48 / wanted.sum() if wanted.sum() > 48 else wanted


def rush(x):
    return np.clip((TARGETS + 8 if x.min() < -10 else TARGETS) - x, 0, [26, 13, 9])


def rush_in_batches(x):
    return np.clip(TARGETS + 8 * (x.min(axis=1, keepdims=True) < -10) - x, 0, [26, 13, 9])


def one_draw(x):
    return good(x + np.random.normal(0, 3, 3))


def own_draws(x):
    return good(x + np.random.normal(0, 3, x.shape))


def branches(x):
    return [
        min(max(level - stock, 0), most) for level, stock, most in zip(TARGETS, x, (26, 13, 9), strict=True)
    ]


class Smoother:
    """Plans for an average of the stock that it has seen."""

    def reset(self):
        self.average = None

    def __call__(self, x):
        self.average = x if self.average is None else 0.3 * self.average + 0.7 * x
        return good(self.average)


def play_briefly(function):
    """The checks of `evaluate`, without the long runs that chains which move as one would cause."""
    policy, stock, demand = as_policy(function), np.zeros((64, 3)), np.random.default_rng(1)
    with playing(policy, 0):
        for _ in range(70):
            stock += policy(stock.copy()) - demand.gamma(4, [6, 3, 2], stock.shape)


def quick(policy, instance=None, **settings):
    return evaluate(policy, instance, periods=1, **settings)


@pytest.mark.parametrize(
    ("policy", "message", "batched", "cost"),
    [
        (one_state, "depends on the other rows", good, 38.42),
        (rush, "depends on the other rows", rush_in_batches, 113.7),
        (one_draw, "share one random draw", own_draws, 44.70),
    ],
)
def test_a_policy_for_one_state_is_refused_and_is_right_row_by_row(policy, message, batched, cost):
    with pytest.raises(InputError, match=f"{message}.*row_by_row"):
        (play_briefly if policy is one_draw else quick)(policy)
    stock, plans = np.random.default_rng(0).normal(5, 15, (200, 3)), []
    (rows := row_by_row(policy))(stock)
    for each in (rows, batched):
        np.random.seed(0)
        plans.append(each(stock))
    assert plans[0] == pytest.approx(plans[1])
    score = evaluate(batched, periods=300_000)
    assert abs(score.cost - cost) < 1.5 * score.half_width < 0.05 * cost


def test_the_remedy_is_scored(make):
    instance = make(9, (1, 9, 3), whole_units=True)
    assert quick(row_by_row(lambda x: [min(max(5 - x[0], 0), 9)]), instance) == quick(
        lambda x: (5 - x).clip(0, 9), instance
    )


@pytest.mark.parametrize("policy", [branches, lambda x: np.clip(TARGETS - x, 0, 16)[:3]])
def test_a_policy_that_fails_only_on_a_batch_is_told_so(policy):
    with pytest.raises(InputError, match=r"works on one state, but fails on a batch.*row_by_row"):
        quick(policy)


def test_rows_give_what_the_batch_gives():
    stock, states = np.random.default_rng(0).normal(10, 20, (5, 3)), np.arange(5)
    assert row_by_row(one_state)(stock) == pytest.approx(good(stock))
    assert row_by_row(good)(stock) == pytest.approx(good(stock))
    assert row_by_row(lambda x, state: x * [1, 2, 3, 4, 5][state])(stock, states) == pytest.approx(
        stock * (states[:, None] + 1)
    )
    with pytest.raises(InputError, match="share this policy's memory"):
        row_by_row(Smoother())


def test_a_shared_draw_from_a_generator_of_its_own_gets_a_warning():
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="share a random draw"):
        play_briefly(lambda x: good(x + generator.normal(0, 3, 3)))


def test_a_rare_shared_draw_is_refused():
    with pytest.raises(InputError, match="share one random draw"):
        play_briefly(lambda x: good(x + 9 * (random.random() < 0.1)))


def test_memory_clocks_and_draws_for_each_row_are_scored_without_a_word():
    generator, clock, memory = np.random.default_rng(0), iter(range(10**9)), Smoother()
    memory.reset()

    def masked(x):
        x[x < 0] += np.random.normal(0, 1, (x < 0).sum())
        return good(x)

    for policy in (
        masked,
        lambda x: good(x + generator.normal(0, 3, x.shape)),
        lambda x: good(x + 5 * (generator.random((len(x), 1)) < 0.002)),
        lambda x: good(x + 2 * (next(clock) % 2)),
        lambda x: memory(x),
        lambda x: memory(x + np.random.normal(0, 1, x.shape)),
    ):
        assert 36 < quick(policy).cost < 60


def test_one_seed_gives_one_result_and_leaves_the_callers_generator_alone():
    np.random.seed(5)
    first = quick(own_draws, seed=1)
    assert np.random.random() == np.random.RandomState(5).random()
    assert compare(policies=[], agents={"mine": own_draws}, seed=1, periods=1).scores["mine"] == first
    assert first.cost == pytest.approx(44.70, abs=1.5 * first.half_width)


def test_a_reset_hook_is_called_whenever_the_chains_restart():
    class Counting(Smoother):
        def reset(self):
            self.periods = 0

        def __call__(self, x):
            self.periods += 1
            if (x == x[0]).all() and self.periods < 50:
                starts.append(self.periods)
            return 0 * x

    starts = []
    assert not quick(Counting()).stable  # which takes a second attempt
    assert len(starts) >= 2
    assert set(starts) == {1}
    policy = Smoother()
    assert quick(policy) == quick(policy) == quick(Smoother)


def test_classes_and_factories_are_policies():
    class Built:
        def __init__(self, instance):
            self.capacity = instance.capacity

        def __call__(self, x):
            return good(x) * self.capacity / 48

    expected = quick(good, seed=2).cost
    assert quick(Built, seed=2).cost == pytest.approx(expected)
    assert quick(lambda instance, seed: lambda x: good(x + seed - 2), seed=2).cost == pytest.approx(expected)
    assert quick(baselines.af, "printed/t9r7") == quick(baselines.af("printed/t9r7"), "printed/t9r7")
    with pytest.raises(InputError, match="must take `instance` first"):
        quick(type("Needy", (), {"__init__": lambda self, level: None}))


def test_an_error_keeps_its_type_and_shows_only_the_users_frames():
    def broken(x):
        return {}["level"]

    with pytest.raises(KeyError) as caught:
        quick(broken)
    assert {frame.filename for frame in traceback.extract_tb(caught.tb)} == {__file__}
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"


def test_a_tensor_that_requires_a_gradient_is_a_plan():
    import torch

    weight = torch.ones(1, dtype=torch.float64, requires_grad=True)
    assert quick(lambda x: weight * torch.from_numpy(good(x))) == quick(good)


def test_a_baseline_as_a_predictor_keeps_its_instance_and_action_mode():
    score = evaluate(
        as_predictor(baselines.af("printed/t9r7"), "printed/t9r7", action_mode="quantity"), periods=200_000
    )
    assert score.cost == pytest.approx(136.9, abs=0.5)


def test_a_function_of_one_plant_state_gets_its_pipeline_and_setup(plant):
    instance = plant(30, {"demand": 3, "lead_time": 1, "setup_cost": 5}, setup_carryover=True)

    def single(inventory, pipeline, setup):
        assert setup in (0, -1)
        return np.clip(9 - inventory - pipeline.sum(), 0, 30)

    with pytest.raises(InputError, match="fails on a batch"):
        quick(single, instance)
    expected = quick(
        lambda inventory, pipeline: np.clip(9 - inventory - pipeline.sum(axis=2), 0, 30), instance
    )
    assert quick(row_by_row(single), instance) == expected
