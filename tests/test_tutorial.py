import re
from pathlib import Path

TUTORIAL = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text(encoding="utf-8")
SHORTER = {
    "STEPS = 1_000_000": "STEPS = 1",
    'SUITE = "unseen/small"': 'SUITE = "unseen/small-0[12]-v1"',
    "workers=2": "workers=1",
}


def test_the_tutorial_runs_and_writes_what_its_latex_includes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "\n".join(re.findall(r"```python\n(.*?)```", TUTORIAL, re.DOTALL))
    for full, short in SHORTER.items():
        assert script.count(full) == 1
        script = script.replace(full, short)
    names = {"__name__": "__main__"}
    exec(script, names)

    scored = {each["name"]: each["instances_scored"] for each in names["board"].to_dict()["summary"]}
    assert scored == dict.fromkeys(["tuned", "zero_action", "my PPO", "generalist"], 2)
    assert 0.7 < names["mine"].cost / names["rule"].cost < 1.3
    [table], [figure] = (
        re.findall(rf"\\{macro}{{(.+)}}", TUTORIAL) for macro in ("input", "includegraphics")
    )
    assert "my PPO" in Path(f"{table}.tex").read_text()
    assert Path(f"{figure}.pdf").read_bytes().startswith(b"%PDF")
