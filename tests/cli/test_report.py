import json
from pathlib import Path

STORED = Path(__file__).parents[1] / "experiments" / "leaderboard" / "results-v1.json"


def test_it_redraws_from_the_results_alone(flexcap, tmp_path):
    code, out, _ = flexcap("report", STORED, "--table", "gaps", "--format", "latex", "--out", tmp_path)
    assert code == 0
    assert r"\toprule" in out
    assert out == (tmp_path / "gaps.tex").read_text()
    assert (tmp_path / "profile.pdf").read_bytes().startswith(b"%PDF")
    assert flexcap("report", tmp_path)[1] == flexcap("report", STORED)[1]


def test_it_merges_and_says_from_what(flexcap, tmp_path):
    document = json.loads(STORED.read_text())
    for position, result in enumerate(document["results"]):
        (tmp_path / f"{position}.json").write_text(json.dumps({**document, "results": [result]}))
    parts = sorted(tmp_path.iterdir())
    assert flexcap("report", *parts) == flexcap("report", STORED)
    merged = json.loads(flexcap("report", *parts, "--format", "json")[1])
    assert [origin["command"] for origin in merged["merged_from"]] == [document["command"]] * 2


def test_it_names_what_it_cannot_read(flexcap, tmp_path):
    assert flexcap("report", tmp_path) == (2, "", f"error: {tmp_path / 'results.json'}: no such file\n")
    (tmp_path / "results.json").write_text(STORED.read_text()[:1000])
    code, _, err = flexcap("report", tmp_path)
    assert code == 2
    assert "not valid JSON" in err
