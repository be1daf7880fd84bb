import os
import subprocess
import sys

import pytest

WORKERS = """
import sys
import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
import flexenv
from flexenv.baselines import af

def rewards(envs):
    envs.seed(0)
    envs.reset()
    return [envs.step(np.zeros((2, 3), "f"))[1].astype("f").tolist() for _ in range(100)]

if __name__ == "__main__":
    flexenv.evaluate(af(), periods=1)  # runs threads before the fork
    makers = [lambda: gym.make("flexenv:FlexCap-v0")] * 2
    workers = SubprocVecEnv(makers, start_method=sys.argv[1])
    print(rewards(workers) == rewards(DummyVecEnv(makers)))
    workers.close()
"""

CACHE_HITS = """
import numba.core.caching, sys
if sys.argv[1] == "read-only":  # permissions would not stop root
    def refuse(self):
        raise PermissionError
    numba.core.caching._CacheLocator.ensure_cache_path = refuse
from flexenv.demand.streams import Purpose, child_keys, stream_keys
print(stream_keys(0, Purpose.SCORING, 1)[0], len(child_keys.stats.cache_hits))
"""


def run(script, tmp_path, *arguments, **variables):
    (path := tmp_path / "script.py").write_text(script)
    command = [sys.executable, path, *arguments]
    return subprocess.check_output(command, env=os.environ | variables, text=True, timeout=600).split()


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_the_env_is_safe_in_worker_processes(method, tmp_path):
    assert run(WORKERS, tmp_path, method, FLEXCAP_THREADS="2") == ["True"]


def test_compiled_code_is_cached_and_needs_no_writable_folder(tmp_path):
    cache = str(tmp_path / "cache")
    runs = [run(CACHE_HITS, tmp_path, how, NUMBA_CACHE_DIR=cache) for how in ("cold", "warm", "read-only")]
    keys, hits = zip(*runs, strict=True)
    assert (len(set(keys)), hits) == (1, ("0", "1", "0"))
