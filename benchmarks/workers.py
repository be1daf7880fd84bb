"""How much faster two local workers finish a leaderboard than one: python benchmarks/workers.py

Times the whole command, start-up and figures included. It needs two idle cores.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

TARGET = 1.7


def seconds_for(suite: str, workers: int, out: Path) -> float:
    command = [sys.executable, "-m", "flexenv.cli", "leaderboard", suite, "--workers", str(workers)]
    environment = {**os.environ, "FLEXCAP_THREADS": "1"}
    start = time.perf_counter()
    subprocess.run([*command, "--out", str(out)], check=True, stdout=subprocess.DEVNULL, env=environment)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", default="*/t9r*")
    suite = parser.parse_args().suite
    with TemporaryDirectory() as scratch:
        seconds_for("stated/t9r1", 2, Path(scratch, "warm"))  # so that neither timing compiles the kernels
        one, two = (seconds_for(suite, workers, Path(scratch, str(workers))) for workers in (1, 2))
        if Path(scratch, "1", "costs.csv").read_bytes() != Path(scratch, "2", "costs.csv").read_bytes():
            sys.exit("one worker and two gave different costs")
    print(f"{suite}: one worker {one:.1f} s, two workers {two:.1f} s, the same costs")
    print(f"speed-up {one / two:.2f} x, target {TARGET} x: {'met' if one / two >= TARGET else 'missed'}")


if __name__ == "__main__":
    main()
