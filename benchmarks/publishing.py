"""Putting measured tables into the docs."""

from pathlib import Path

from flexenv import load_instance
from flexenv.support.files import write_atomic

DOCS = Path(__file__).parents[1] / "docs"
RESULT_FILES = {"frontier": DOCS / "frontier.json", "core": DOCS / "results.json"}


def gap_of(result: dict, policy: dict) -> float:
    """As the leaderboard's tables have it."""
    if policy["paired_gap"]:
        return policy["paired_gap"]["mean"]
    return policy["cost"] / (result["optimum"] or result["best_bound"]) - 1


def stationary(instance: str) -> list[str]:
    """The paper's policies with one set of base-stocks. With demand states, ours of AF has one for each."""
    return ["symmetric", "priority", "search", "da"] + ["af"] * (load_instance(instance).num_states == 1)


def fill(page: Path, marker: str, text: str) -> None:
    """Replace what stands between <!-- marker --> and <!-- /marker -->."""
    begin, end = f"<!-- {marker} -->", f"<!-- /{marker} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(begin)
    if end not in rest:
        raise SystemExit(f"{page.name}: add the lines {begin} and {end} where the table goes")
    write_atomic(page, f"{before}{begin}\n{text}{end}{rest.partition(end)[2]}", overwrite=True)
