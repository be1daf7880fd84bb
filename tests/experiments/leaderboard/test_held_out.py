"""Leaderboards on samples of plants: shipped cells, groups, replays and agents that fall back."""

import csv
import io
import json
from functools import cache

import numpy as np
import pytest
from scipy import stats

import flexenv.agents
from flexenv import InputError, evaluate
from flexenv.baselines.bounds.foresight import perfect_foresight
from flexenv.baselines.policies.outlook.forecast import ForecastRule, forecast
from flexenv.baselines.policies.outlook.smoothing import smoothing
from flexenv.demand.outlook import Outlook
from flexenv.experiments import compare, shipped_cells
from flexenv.experiments.leaderboard import cells, load_leaderboard, run_leaderboard
from flexenv.experiments.leaderboard.shipping import ship
from flexenv.problem.families import load_family
from flexenv.problem.replay import Replay


@cache
def replays():
    family = load_family("drift-v1", products=[2, 2], periods=40)
    return [family.problem(seed, "validation") for seed in (1, 2)]


def rows(board, table="summary"):
    return list(csv.DictReader(io.StringIO(board.table(table, "csv"))))


@pytest.fixture
def named(made_up, tmp_path):
    """A made-up leaderboard, with these names for its instances and one gap on each."""

    def make(names, **gaps):
        costs = {entrant: [[[100 * (1 + gap)] * 2] for gap in each] for entrant, each in gaps.items()}
        document = made_up(costs).to_dict()
        for result, name in zip(document["results"], names, strict=True):
            result["instance"] = name
        (tmp_path / "results.json").write_text(json.dumps(document))
        return load_leaderboard(tmp_path)

    return make


def test_intervals_resample_held_out_plants_within_their_groups(named):
    rng = np.random.default_rng(0)
    small, large = rng.normal(0.05, 0.01, 40), rng.normal(0.5, 0.02, 20)
    names = [f"unseen/{size}-{n}-v1" for size, count in (("small", 40), ("large", 20)) for n in range(count)]
    gaps = np.concatenate([small, large])
    document = (board := named(names, a=gaps, b=gaps + 0.001)).to_dict()
    (everywhere, worse), [found, _] = document["summary"], document["groups"]["large"]
    assert (found["mean_gap"]["value"], found["worst_gap"]) == pytest.approx((large.mean(), large.max()))
    assert found["worst_instance"] == f"unseen/large-{large.argmax()}-v1"
    error = np.hypot(2 * stats.sem(small), stats.sem(large)) / 3
    for record, expected in ((found, stats.sem(large)), (everywhere, error)):
        width = record["mean_gap"]["high"] - record["mean_gap"]["low"]
        assert width / 2 == pytest.approx(1.96 * expected, rel=0.08)
    assert not worse["tied_with_best"]  # both meet the same plants in each draw
    assert worse["mean_gap_to_best_known"] == pytest.approx((0.001 / (1 + gaps)).mean())
    assert [row["group"] for row in rows(board)[::2]] == ["all", "small", "large"]
    fixed = named([f"frontier/{n}-v1" for n in range(60)], a=gaps).to_dict()["summary"][0]["mean_gap"]
    assert fixed["low"] == pytest.approx(fixed["high"])


def test_plants_with_one_history_are_drawn_together(named):
    names = [f"real/{history}-{kind}-v1" for history in "abc" for kind in ("lots", "tight", "carry")]
    [found] = named(names, a=np.repeat([0.1, 0.2, 0.6], 3)).to_dict()["summary"]
    assert list(found["mean_gap"].values()) == pytest.approx([0.3, 0.1, 0.6])


def test_gaps_on_replays_are_to_forecast_and_to_foresight(tmp_path):
    board = run_leaderboard(replays(), ["smoothing", "tuned"])
    ours, rule = ([evaluate(make(each), each).cost for each in replays()] for make in (smoothing, forecast))
    gaps, bounds = np.divide(ours, rule) - 1, [perfect_foresight(each).cost for each in replays()]
    found, refused = rows(board)
    assert [float(found[key]) for key in ("mean gap", "worst", "mean gap low")] == pytest.approx(
        [gaps.mean(), gaps.max(), gaps.min()]
    )
    assert float(found["to foresight"]) == pytest.approx(np.median(np.divide(ours, bounds)) - 1)
    assert (refused["scored"], rows(board, "gaps")[0]["tuned"]) == ("0", "n/a")
    (tmp_path / "results.json").write_text(json.dumps(board.to_dict()))
    assert load_leaderboard(tmp_path).to_dict() == board.to_dict()
    result = compare(replays()[0], ["smoothing"])
    assert result.gap("smoothing").mean == pytest.approx(gaps[0])
    assert [row[0] for row in result.table().rows] == ["smoothing", "(forecast)", "(perfect foresight)"]


@pytest.mark.usefixtures("no_figures")
def test_a_replay_with_other_forecasts_is_not_served_from_an_old_cell(tmp_path):
    old = replays()[0]
    doubled = Outlook(2 * old.forecasts.mean, old.forecasts.std, old.forecasts.capacity)
    new = Replay(old.name, old.plant, old.demand, doubled, old.initial, old.warm_up, old.season)
    for replay in (old, new):
        [row] = rows(run_leaderboard(replay, ["forecast"], out=tmp_path), "costs")
        assert float(row["forecast"]) == pytest.approx(evaluate(forecast(replay), replay).cost)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periods": 9}, "periods: each replay"),
        ({"train": "ppo"}, "train: a replay"),
        ({}, "keep them apart"),
    ],
)
def test_what_replays_cannot_do_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        run_leaderboard([replays()[0], *([] if arguments else ["stated/t9r7"])], **arguments)


def test_tables_say_when_an_agent_fell_back(monkeypatch):
    def load_agent(source, problem):
        agent = forecast(problem)
        agent.label, agent.digest, agent.note = source, "0", "it lost" * (problem.name == replays()[1].name)
        return agent

    monkeypatch.setattr(flexenv.agents, "load_agent", load_agent, raising=False)
    monkeypatch.setattr(ForecastRule, "note", "", raising=False)
    board = run_leaderboard(replays(), [], ["generalist"])
    assert rows(board)[0]["fell back"] == "1"
    for table in ("summary", "gaps", "costs", "details"):
        assert f"generalist fell back on a rule on {replays()[1].name}: it lost" in board.table(table)
    assert [row["generalist"] for row in rows(board, "gaps")] == ["0.0", "0.0"]
    assert "† mine fell back on a rule: it lost" in str(compare(replays()[1], [], {"mine": "generalist"}))


def test_shipped_cells_are_read_only_for_their_own_plant_and_settings(suite, tmp_path, monkeypatch):
    monkeypatch.setattr(shipped_cells, "FOLDER", tmp_path)
    plant = suite[1].replace(name="unseen/small-99-v1")
    [computed] = run_leaderboard(plant, ["af"]).to_dict()["results"]
    score = evaluate(flexenv.baselines.af(plant), plant, periods=128_000, chains=64)
    assert computed["policies"][0]["cost"] == score.cost
    ship(plant, ["af"])

    def broken(cell):
        raise RuntimeError("it ran")

    monkeypatch.setattr(cells, "_measure", broken)
    [read] = run_leaderboard(plant).to_dict()["results"]
    assert [(each["name"], each["cost"]) for each in read["policies"]] == [("af", pytest.approx(score.cost))]
    assert read["optimum"] == computed["optimum"]
    assert read["policies"][0]["paired_gap"] == pytest.approx(computed["policies"][0]["paired_gap"], abs=1e-6)
    edited = plant.replace(capacity=9).replace(name=plant.name)
    for change in ({"seed": 1}, {"periods": 9}, {"again": True}, {"assumed": plant}, {"suite": edited}):
        board = run_leaderboard(**{"suite": plant, "policies": ["af"], **change})
        assert "it ran" in board.table("details")
