import errno
import gc
import importlib
import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

import flexenv
from flexenv.demand.streams import Purpose, stream_keys, uniform
from flexenv.support import compiled, kernel_cache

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
import os, sys
if sys.argv[1] == "read-only":  # permissions would not stop root
    os.environ["NUMBA_CACHE_DIR"] = os.path.join(__file__, "under a file")
from flexenv.demand.streams import Purpose, stream_keys, write_period_keys
print(stream_keys(0, Purpose.SCORING, 1)[0], len(write_period_keys.stats.cache_hits))
"""

CALLEE = """
from flexenv.support.compiled import inline_kernel
from prices import PRICE

@inline_kernel
def cost(units, fee=0):
    return units * PRICE + fee + {fixed}
"""

CALLER = """
from flexenv.support.compiled import kernel
from flexenv.support.inlining import shaped
from callee import cost

@kernel
def corner(values):
    return shaped(values, 2, 3)[1, 2]

@kernel
def total(units):
    return cost(units) + cost(fee=100, units=0)
"""


STEPS = """
import sys
import numba
if sys.argv[1] == "renamed":
    import numba.core.codegen
    del numba.core.codegen.JITCodeLibrary
if sys.argv[1] == "homeless":
    import os, pwd
    for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        os.environ.pop(name, None)
    pwd.getpwuid = lambda user: {}[user]
    numba.config.CACHE_DIR = ""
import numpy as np
from flexenv.support import internals
from flexenv.demand.streams import Purpose, stream_keys
from caller import corner, total
print(internals.USE_INTERNALS, stream_keys(0, Purpose.SCORING, 1)[0], total(5), corner(np.arange(9.0)))
"""

INTERPRETED = """
import gymnasium as gym, numpy as np, flexenv
for name in ("FlexCap-v0", "FlexCapEverything-v0"):
    env = gym.make(name)
    env.reset(seed=0)
    print(*(env.step(np.full(env.action_space.shape, np.sin(t), "f"))[1] for t in range(30)))
"""


def run(script, tmp_path, *arguments, **variables):
    (path := tmp_path / "script.py").write_text(script)
    command = [sys.executable, path, *arguments]
    variables["PYTHONDONTWRITEBYTECODE"] = "1"
    variables["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
    return subprocess.check_output(command, env=os.environ | variables, text=True, timeout=600).split()


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_the_env_is_safe_in_worker_processes(method, tmp_path):
    assert run(WORKERS, tmp_path, method, FLEXCAP_THREADS="2") == ["True"]


def test_compiled_code_is_cached_and_needs_no_writable_folder(tmp_path):
    cache = str(tmp_path / "cache")
    runs = [run(CACHE_HITS, tmp_path, how, NUMBA_CACHE_DIR=cache) for how in ("cold", "warm", "read-only")]
    keys, hits = zip(*runs, strict=True)
    assert (len(set(keys)), hits) == (1, ("0", "1", "0"))


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Write three modules and import them as a new process would. Return the outermost kernel."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load(price=2, fixed=0):
        sources = {"prices": f"PRICE = {price}", "callee": CALLEE.format(fixed=fixed), "caller": CALLER}
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("caller").total

    return load


@pytest.mark.parametrize("folder", ["cache", "caller.py/under a file"])
def test_a_change_in_another_file_is_never_missed(fresh, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / folder))
    assert [fresh()(5), fresh(fixed=1)(5), fresh(price=3)(5), fresh()(5)] == [110, 112, 115, 110]
    assert sys.modules["callee"].cost(5, fee=1) == 11
    assert not (tmp_path / "__pycache__").exists()


@pytest.mark.parametrize(
    "damage", [lambda code: b"", lambda code: code[:-9], lambda code: code[:-9] + bytes(9)]
)
def test_a_damaged_file_is_compiled_again_and_mended(fresh, damage, tmp_path):
    fresh()(5)
    [file] = (tmp_path / "cache").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    found = [(total(5), len(total.stats.cache_hits)) for total in (fresh(), fresh())]
    assert found == [(110, 0), (110, 1)]


def test_a_full_disk_only_costs_time(fresh, tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)
    assert fresh()(5) == 110
    assert list((tmp_path / "cache").iterdir()) == []


def test_processes_that_start_together_each_store_their_own_code(fresh, tmp_path):
    total, variables = (
        fresh(),
        os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONSAFEPATH": ""},
    )
    commands = [[sys.executable, "-c", f"import caller; print(caller.total({units}))"] for units in (5, 0.25)]
    processes = [
        subprocess.Popen(each, cwd=tmp_path, env=variables, stdout=subprocess.PIPE) for each in commands
    ]
    assert [process.communicate()[0].strip() for process in processes] == [b"110", b"100.5"]
    assert (total(0.25), total(5), len(total.stats.cache_hits)) == (100.5, 110, 2)


@pytest.mark.parametrize(
    ("folder", "advice"), [("cache", "Later runs"), ("file/cache", "set NUMBA_CACHE_DIR")]
)
def test_a_slow_first_compile_says_so_once(folder, advice, tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / folder))
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(compiled, "PATIENCE", 0)
    monkeypatch.setattr(compiled.WAITING, "has_spoken", False)
    numba.njit(lambda: 0)()
    assert capsys.readouterr() == ("", "")  # a user's own code is not ours to explain
    draw = compiled.kernel(uniform.py_func)
    assert draw(np.uint64(1), 2) == draw(np.uint64(1), np.int32(2))
    assert gc.isenabled()
    out, error = capsys.readouterr()
    assert (out, error.count("is compiling"), advice in error) == ("", 1, True)


def test_other_peoples_numba_code_is_left_alone():
    namespace = {}
    exec("def square(x): return x * x", namespace)  # as sympy's lambdify does; it has no module
    assert numba.njit(namespace["square"])(3) == 9


def test_our_version_and_our_code_generators_are_in_the_key(fresh, tmp_path, monkeypatch):
    first = fresh().digest
    for name, edit in (("same", ""), ("edited", "# edited")):
        shutil.copytree(kernel_cache.FOLDER, tmp_path / name)
        with (tmp_path / name / "inlining.py").open("a") as file:
            file.write(edit)
        with monkeypatch.context() as patch:
            patch.setattr(kernel_cache, "FOLDER", tmp_path / name)
            assert (fresh().digest == first) == (name == "same")
    monkeypatch.setattr(flexenv, "__version__", "99")
    assert fresh().digest != first


def test_kernels_run_without_numbas_private_names_or_a_home_folder(fresh, tmp_path):
    fresh()
    key, cache = str(stream_keys(0, Purpose.SCORING, 1)[0]), str(tmp_path / "plain")
    assert run(STEPS, tmp_path, "homeless") == ["True", key, "110", "5.0"]
    assert run(STEPS, tmp_path, "renamed", NUMBA_CACHE_DIR=cache) == ["False", key, "110", "5.0"]
    assert list((tmp_path / "plain").rglob("caller.total*.nbi"))
    fresh(price=3)  # numba's cache alone would miss this change in another file
    assert run(STEPS, tmp_path, "renamed", NUMBA_CACHE_DIR=cache)[2] == "115"


def test_the_envs_step_alike_with_compiling_turned_off(tmp_path, capsys):
    exec(INTERPRETED, {})
    rewards = np.array(capsys.readouterr().out.split(), float)
    found = run(INTERPRETED, tmp_path, NUMBA_DISABLE_JIT="1", PYTHONWARNINGS="error::RuntimeWarning")
    assert np.array(found, float) == pytest.approx(rewards, rel=1e-4)
