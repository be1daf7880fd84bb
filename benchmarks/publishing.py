"""Putting measured tables into the docs."""

from pathlib import Path

from flexenv.support.files import write_atomic

DOCS = Path(__file__).parents[1] / "docs"
RESULT_FILES = {"frontier": DOCS / "frontier.json", "core": DOCS / "results.json"}


def gap_of(result: dict, policy: dict) -> float:
    """As the leaderboard's tables have it."""
    if policy["paired_gap"]:
        return policy["paired_gap"]["mean"]
    return policy["cost"] / result["reference"] - 1


def fill(page: Path, marker: str, text: str) -> None:
    """Replace what stands between <!-- marker --> and <!-- /marker -->."""
    begin, end = f"<!-- {marker} -->", f"<!-- /{marker} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(begin)
    if end not in rest:
        raise SystemExit(f"{page.name}: add the lines {begin} and {end} where the table goes")
    write_atomic(page, f"{before}{begin}\n{text}{end}{rest.partition(end)[2]}", overwrite=True)
