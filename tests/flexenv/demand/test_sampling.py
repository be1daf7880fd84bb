import numpy as np
import pytest
from scipy import integrate, special, stats

from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import model_of

SIGMA = np.sqrt(np.log(1 + 1.5**2))
LAWS = {
    "erlang": ({"k": 12, "rate": 0.5}, stats.gamma(12, scale=2)),
    "gamma": ({"mean": 8, "std": 12}, stats.gamma(4 / 9, scale=18)),
    "exponential": ({"mean": 7}, stats.expon(scale=7)),
    "normal": ({"mean": 100, "std": 10}, stats.norm(100, 10)),
    "lognormal": ({"mean": 10, "std": 15}, stats.lognorm(SIGMA, scale=10 * np.exp(-(SIGMA**2) / 2))),
    "uniform": ({"low": 2, "high": 9}, stats.uniform(2, 7)),
    "poisson": ({"mean": 6.5}, stats.poisson(6.5)),
    "negative_binomial": ({"mean": 6, "std": 6}, stats.nbinom(1.2, 1 / 6)),
    "empirical": (
        {"values": [0, 3, 20], "probabilities": [0.2, 0.7, 0.1]},
        stats.rv_discrete(values=([0, 3, 20], [0.2, 0.7, 0.1]))(),
    ),
}


def draw(instance, periods=2000, chains=250, seed=0):
    zeros = np.zeros(chains, np.int64)
    return model_of(instance).sampler.block(stream_keys(seed, Purpose.SCORING, chains), zeros, zeros, periods)


@pytest.fixture(params=LAWS)
def case(request, make):
    fields, reference = LAWS[request.param]
    return make(1000, (2, 9, {"distribution": request.param, **fields})), reference


def test_draws_follow_the_distribution(case):
    instance, reference = case
    sample = draw(instance, 8000).demand.ravel()
    edges = np.unique(reference.ppf([1e-5, 1e-4, 1e-3, *np.arange(1, 50) / 50, 0.999, 0.9999, 0.99999]))
    expected = len(sample) * np.diff(reference.cdf(edges), prepend=0, append=1)
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert counts[expected < 1e-6].sum() == 0
    assert stats.chisquare(counts[expected > 1e-6], expected[expected > 1e-6]).pvalue > 1e-3


def test_quantiles_hold_far_into_both_tails(case):
    instance, reference = case
    normals = np.linspace(-6.9, 6.9, 1000)
    ours = model_of(instance).sampler.from_normals(normals[None], np.zeros(1000, np.int64))[0]
    tails = special.ndtr(-np.abs(normals))
    exact = np.where(normals < 0, reference.ppf(tails), reference.isf(tails))
    assert ours == pytest.approx(exact, rel=2e-4, abs=2e-4 * reference.std())


def test_expected_cost_equals_the_integral(case):
    instance, reference = case
    levels = np.array([-5.0, *reference.ppf([0.1, 0.5, 0.9, 0.999]) + 0.3])
    if hasattr(reference.dist, "pmf"):
        values = np.arange(500)
        left = np.maximum(levels[:, None] - values, 0) @ reference.pmf(values)
    else:
        left = np.array([integrate.quad(reference.cdf, reference.ppf(1e-14), level)[0] for level in levels])
    costs, _ = expected_costs(model_of(instance).loss, levels[None], np.zeros(5, np.int64))
    assert costs[0] == pytest.approx(2 * left + 9 * (left - levels + reference.mean()), rel=5e-4)


def test_cuts_and_rounding(make):
    rounded = make(99, (1, 1, {"distribution": "exponential", "mean": 24, "max": 60}), whole_units=True)
    masses = np.diff(stats.expon(scale=24).cdf(np.arange(60) + 0.5), prepend=0, append=1)
    sample = draw(rounded).demand.ravel()
    assert rounded.mean_demand[0] == pytest.approx(masses @ np.arange(61), rel=1e-4)
    assert (sample % 1 == 0).all()
    assert stats.chisquare(np.bincount(sample.astype(int)), masses * len(sample)).pvalue > 1e-3

    sample = draw(make(99, (1, 1, {"distribution": "normal", "mean": 1, "std": 2}))).demand
    assert (sample.min(), (sample == 0).mean()) == (0, pytest.approx(special.ndtr(-0.5), abs=0.003))


def test_products_periods_chains_and_purposes_are_independent(make):
    demand = draw(make(99, *[(1, 1, {"distribution": "uniform", "low": 0, "high": 1})] * 2)).demand
    for first, second in (demand, (demand[0, 1:], demand[0, :-1]), (demand[0, :, 1:], demand[0, :, :-1])):
        counts = np.histogram2d(first.ravel(), second.ravel(), 20)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-3
    keys = [stream_keys(seed, purpose, 256) for seed in range(4) for purpose in Purpose]
    assert len(np.unique(keys)) == np.size(keys)


@pytest.mark.parametrize("correlation", [-1.0, -0.6, 0.8, 1.0, [[1, 0.3], [0.3, 1]]])
def test_the_copula_joins_the_marginals(correlation, make):
    laws = [{"distribution": name, **LAWS[name][0]} for name in ("gamma", "uniform")]
    instance = make(99, *((1, 1, law) for law in laws), correlation=correlation)
    first, second = draw(instance, 400).demand.reshape(2, -1)
    spearman = 6 / np.pi * np.arcsin(np.min(correlation) / 2)
    assert stats.spearmanr(first, second).statistic == pytest.approx(spearman, abs=0.01)
    assert stats.kstest(first, LAWS["gamma"][1].cdf).pvalue > 1e-3
    assert stats.kstest(second, LAWS["uniform"][1].cdf).pvalue > 1e-3


def test_demand_comes_from_the_current_state(make):
    block = draw(make(99, (1, 1, [2, 30]), transitions=[[0.9, 0.1], [0.4, 0.6]]))
    now, following = block.states[:-1], block.states[1:]
    assert [block.demand[0][now == state].mean() for state in (0, 1)] == pytest.approx([2, 30], rel=0.005)
    assert [following[now == state].mean() for state in (0, 1)] == pytest.approx([0.1, 0.6], abs=0.005)
    assert draw(make(99, (1, 1, [1, 2, 3])), 6).states[:, 0].tolist() == [0, 1, 2, 0, 1, 2, 0]


def test_aligned_values_are_drawn_as_whole_periods(make):
    columns = ([1, 2, 3], [30, 10, 20])
    instance = make(99, *((1, 1, {"distribution": "empirical", "values": v}) for v in columns), aligned=True)
    rows, counts = np.unique(draw(instance, 100).demand.reshape(2, -1), axis=1, return_counts=True)
    assert tuple(rows.tolist()) == columns
    assert stats.chisquare(counts).pvalue > 1e-3
