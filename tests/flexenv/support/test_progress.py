import re
import time

from tqdm import tqdm

from flexenv.support import progress


def test_a_log_gets_plain_lines(capsys, monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0)
    with progress.progress("outer", 2, "jobs", delay=0) as outer:
        with progress.progress("inner", None, "steps", delay=0) as inner:
            time.sleep(0.01)
            inner.update()
            progress.announce("news")
        outer.update()
    log = capsys.readouterr().err
    assert re.fullmatch(r"([ -~]+\n)+", log)
    assert all(part in log for part in ("inner: 1 steps", "\nnews\n", "outer:  50% 1/2"))


def test_other_peoples_bars_keep_their_settings():
    assert tqdm.monitor_interval > 0
