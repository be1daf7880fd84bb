import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from flexenv.agents import load_agent

ROOT = Path(__file__).parents[2]
SCORING = ("--policies", "af", "--periods", 1000, "--format", "json")
QUICK = ("--algo", "pathwise", "--steps", 512, "--set", "envs=8", "--set", "checkpoints=1", *SCORING)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def costs(text):
    return {policy["name"]: policy["cost"] for policy in json.loads(text)["policies"]}


def test_train_saves_what_compare_scores_again(flexcap):
    code, out, err = flexcap("train", *QUICK, "--seed", 3)
    [folder] = Path("runs").iterdir()
    assert (code, list(costs(out))) == (0, ["af", "pathwise"])
    assert str(folder) in err
    assert json.loads((folder / "results.json").read_text()) == json.loads(out)
    assert (folder / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert list(costs(flexcap("compare", "--agent", folder, *SCORING)[1]).values()) == [*costs(out).values()]

    code, _, err = flexcap("train", *QUICK, "--out", folder)
    assert code == 2
    assert "--overwrite" in err
    assert load_agent(folder).description.seed == 3


def test_several_seeds_take_settings_from_a_file_and_the_command_line(flexcap):
    Path("mine.toml").write_text("width = 8\nenvs = 64\n")
    code, out, err = flexcap("train", *QUICK, "--seed", "1,2", "--settings", "mine.toml", "--out", "both")
    assert (code, list(costs(out))) == (0, ["af", "pathwise (seed 1)", "pathwise (seed 2)"])
    assert "Mean of 2 seeds" in err
    saved = load_agent("both/seed-2").description
    assert (saved.seed, saved.settings.width, saved.settings.envs) == (2, 8, 8)
    assert flexcap("train", "--resume", "--out", "both", "--seed", "1,2", *SCORING)[:2] == (0, out)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_says_how_to_resume_and_resuming_finishes(flexcap):
    options = [*QUICK, "--steps", 6400, "--set", "checkpoints=4", "--out", "run"]
    command = [sys.executable, ROOT / "train.py", *map(str, options)]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while child.poll() is None and not list(Path().glob("run/events.*")):
            time.sleep(0.01)
        child.send_signal(signal.SIGINT)
        err = child.communicate()[1]
    assert child.returncode == 130
    assert "flexcap train --resume --out run" in err
    assert "Traceback" not in err
    assert flexcap("train", "--resume", "--out", "run", *SCORING)[0] == 0
    steps = [line.split(",")[0] for line in Path("run/progress.csv").read_text().splitlines()]
    assert steps == ["steps", "0", "1600", "3200", "4800", "6400"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--algo", "pop"], "ppo"),
        (["--seed", "one"], "seed"),
        (["--set", "width"], "NAME=VALUE"),
        (["--set", "widht=8"], "width"),
        (["--set", "learning_rate=NaN"], "learning_rate"),
        (["--settings", "missing.toml"], "no such file"),
        (["--policies", "tunde"], "tuned"),
        (["--instance", "nowhere"], "instance"),
        (["--device", "abacus"], "device"),
        (["--format", "xml"], "format"),
        (["--resume"], "no run"),
    ],
)
def test_bad_input_is_refused_at_once(flexcap, arguments, message):
    code, out, err = flexcap("train", *arguments)
    assert (code, out, list(Path().iterdir())) == (2, "", [])
    assert message in err
