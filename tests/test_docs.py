import re
from pathlib import Path

import numpy as np
import pytest

from flexenv import evaluate, load_instance

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a page's Python as one script, and return its variables."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        exec("\n".join(blocks(page, "python")), names := {})
        return names

    return run


def test_the_readme_scores_a_policy(run):
    names = run("README.md")
    assert names["tuned"].cost < names["mine"].cost < 1.5 * names["tuned"].cost


def test_the_environment_page_plays_a_baseline(run):
    assert -300 < run("docs/environment.md")["mean_return"] / 1000 < -60


def test_the_family_page_scores_a_model_and_inverts_the_action_map(run):
    names = run("docs/family.md")
    assert names["score"].cost > 0
    assert names["codec"].plans(names["actions"], names["inventory"]) == pytest.approx(names["plans"])


def test_the_generalist_page_plans_two_problems(run):
    names = run("docs/generalist.md")
    assert names["elsewhere"].digest == names["agent"].digest


def test_the_evaluation_page_scores_a_policy(run):
    assert run("docs/evaluation.md")["score"].stable


@pytest.mark.filterwarnings("error::flexenv.scoring.user_code.PolicyWarning")
def test_the_own_agent_page_scores_each_kind_of_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "\n".join(blocks("docs/own-agent.md", "python")).replace("20_000", "1").replace("50_000", "1")
    exec(script, names := {})
    assert names["plain"].cost == pytest.approx(38.42, abs=2 * names["plain"].half_width)
    assert names["normalised"] == names["loaded"] == evaluate(names["agent"], "core/seasonal-v1", periods=1)
    assert names["recurrent"].stable
    assert names["rush"](np.array([[30, 10, 5], [30, 10, -11]]))[:, 0].tolist() == [8, 16]
    assert names["stacked"](np.zeros((1, 3)), np.zeros(1, int)).sum() > 40


def test_the_instances_page_holds_a_valid_file(run):
    assert run("docs/instances.md")["tighter"] == load_instance("tighter.toml")
    Path("example.toml").write_text(blocks("docs/instances.md", "toml")[0])
    assert load_instance("example.toml").state_names == ("calm", "rush")


def test_the_plants_page_steps_and_scores_its_file(run):
    Path("line.toml").write_text(blocks("docs/plants.md", "toml")[0])
    score = run("docs/plants.md")["score"]
    assert 0 < score.lost_sale_cost < score.setup_cost < score.cost < 40


def test_the_agents_page_moves_a_shipped_agent(run):
    assert run("docs/agents.md")["borrowed"].label == "pathwise (trained on stated/t9r7)"


def test_the_planning_page_replays_a_history(run):
    Path("examples").symlink_to(ROOT / "examples")
    names = run("docs/planning.md")
    info = names["env"].step(np.zeros(4, dtype=np.float32))[-1]
    assert info["demand"].tolist() == names["result"].replayed.demand[0].tolist()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
