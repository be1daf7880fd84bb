import json
import shutil
from pathlib import Path

import pytest

from flexenv import InputError
from flexenv.experiments.leaderboard import load_leaderboard, run_leaderboard

STORED = Path(__file__).with_name("results-v1.json")
pytestmark = pytest.mark.usefixtures("no_figures", "workplace")


def run(out, instances, policies, **settings):
    return run_leaderboard(instances, policies, **{"periods": 1000, "out": out, **settings})


def edited(name, change):
    document = json.loads(STORED.read_text())
    change(document)
    Path(name).write_text(json.dumps(document))
    return name


def test_a_stored_version_1_file_opens_with_its_figures():
    stored, found = json.loads(STORED.read_text()), load_leaderboard(STORED).to_dict()
    assert stored["format_version"] == 1

    def figures(document):
        policies = [policy for result in document["results"] for policy in result["policies"]]
        keys = ("status", "cost", "half_width", "gap", "gap_to_optimum", "seed_std", "tied_with_best")
        means = [each["mean_gap"]["value"] for each in document["summary"]]
        return [policy[key] for policy in policies for key in keys] + means

    assert figures(found) == pytest.approx(figures(stored))
    assert found["command"] == stored["command"]


def test_parts_merge_to_what_one_run_gives(suite):
    whole = run("whole", suite, ["af", "priority"])
    run("a", suite, ["af"])
    run("b", suite[0], ["af", "priority"])
    run("c", suite[1], ["priority"])
    shutil.rmtree("a/cells")
    merged = load_leaderboard("a", "b", "c/results.json")
    assert merged.table("costs", "csv") == whole.table("costs", "csv")
    assert [each["mean_gap"] for each in merged.to_dict()["summary"]] == [
        each["mean_gap"] for each in whole.to_dict()["summary"]
    ]
    assert len(merged.to_dict()["merged_from"]) == 3

    partial = load_leaderboard("a", "c")
    assert "not run" in partial.table("gaps")
    assert partial.to_dict()["summary"][1]["mean_gap"]["value"] is None


def test_merging_a_file_with_itself_adds_no_runs():
    assert load_leaderboard(STORED, STORED).table("details") == load_leaderboard(STORED).table("details")


@pytest.mark.parametrize(
    ("name", "capacity", "settings", "message"),
    [
        ("mine-v1", 9, {}, "different versions"),
        ("mine-v2", 9, {}, "different versions"),
        ("mine-v1", 8, {"seed": 1}, "seed: results with 0 and 1"),
        ("mine-v1", 8, {"periods": 50_000}, "same --periods"),
    ],
)
def test_results_that_met_other_demand_do_not_merge(suite, name, capacity, settings, message):
    run("a", suite[1].replace(name="mine-v1"), ["af"])
    run("b", suite[1].replace(name=name, capacity=capacity), ["af"], **settings)
    with pytest.raises(InputError, match=message):
        load_leaderboard("a", "b")


def first_run(document):
    return document["results"][0]["policies"][0]["runs"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document["entrants"][-1].update(digest="other"), "two different entrants"),
        (lambda document: first_run(document).update(digest="other"), "two different entrants"),
        (lambda document: first_run(document).update(cost=1.0), "has two costs"),
    ],
)
def test_two_entrants_of_one_name_do_not_merge(change, message):
    with pytest.raises(InputError, match=message):
        load_leaderboard(STORED, edited("other.json", change))


def test_the_same_code_scored_by_the_first_release_and_by_this_one_is_one_entrant():
    def rehash(document):
        document["entrants"][-1]["digest"] = "text-1"
        for result in document["results"]:
            for position, run in enumerate(result["policies"][-1]["runs"]):
                run["digest"] = f"text-{position}" if run["source"].startswith("<") else "text-0"

    merged = load_leaderboard(STORED, edited("later.json", rehash))
    assert merged.table("details") == load_leaderboard(STORED).table("details")


def test_an_error_gives_way_to_a_result():
    failed = edited("failed.json", lambda document: first_run(document).update(status="error"))
    for sources in ((failed, STORED), (STORED, failed)):
        assert load_leaderboard(*sources).table("costs") == load_leaderboard(STORED).table("costs")


def test_an_agent_saved_for_the_instance_replaces_a_borrowed_one():
    def saved(**fields):
        def change(document):
            document["entrants"][0]["kind"] = "saved"
            first_run(document).update(fields)

        return change

    own = edited("own.json", saved())
    lent = edited("lent.json", saved(source="lent", digest="1", borrowed=True))
    refused = edited("refused.json", saved(source="refused", digest="", status="unavailable"))
    assert first_run(load_leaderboard(refused, lent).to_dict())["source"] == "lent"
    assert load_leaderboard(refused, lent, own).table("details") == load_leaderboard(own).table("details")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(format_version=2), "upgrade flexcap"),
        (lambda document: document.pop("entrants"), "not a leaderboard"),
        (lambda document: document["entrants"].pop(), "must list each entrant once"),
        (lambda document: document["results"].append(document["results"][0]), "given twice"),
        (lambda document: first_run(document)["samples"].pop(), "did not meet the same demand"),
        (lambda document: first_run(document).update(samples=[]), "needs its costs and samples"),
        (lambda document: first_run(document).update(cost="high"), r"runs\[0\]\.cost"),
    ],
)
def test_a_damaged_file_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        load_leaderboard(edited("damaged.json", change))
