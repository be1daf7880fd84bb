"""The rules of docs/architecture.md. `make lint` holds the source to them; here they are seen to bite."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BESIDE = ("baselines", "agents", "experiments", "planning", "cli")


@pytest.mark.parametrize(
    ("file", "imported", "contract"),
    [
        ("support/text.py", "demand.markov", "The folders"),
        ("baselines/bounds/__init__.py", "baselines.exact", "The rooms of baselines"),
        ("agents/networks/__init__.py", "agents.saved", "The rooms of agents"),
        ("planning/files/__init__.py", "planning.fitting", "The rooms of planning"),
        ("planning/files/__init__.py", "baselines", "Reading files knows nothing of policies"),
        ("support/errors.py", "support.files", "No circles in any folder"),
    ],
)
def test_a_wrong_import_is_refused(file, imported, contract, tmp_path):
    package, skipped = tmp_path / "flexenv", shutil.ignore_patterns("__pycache__", "shipped")
    shutil.copytree(ROOT / "flexenv", package, ignore=skipped)
    for folder in BESIDE:
        shutil.copytree(ROOT / folder, package / folder, ignore=skipped)
    with (package / file).open("a") as source:
        source.write(f"import flexenv.{imported}\n")
    command = [Path(sys.executable).with_name("lint-imports"), ROOT / "pyproject.toml", "--no-cache"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert result.returncode == 1
    assert f"{contract} BROKEN" in result.stdout


def test_no_module_imports_a_private_name():
    """ruff refuses private attributes, but allows private imports within one package."""
    found = [
        f"{file.relative_to(ROOT)}: {name.name}"
        for folder in ("flexenv", *BESIDE, "benchmarks", "examples")
        for file in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.ImportFrom)
        for name in node.names
        if name.name.startswith("_") and not name.name.endswith("__")
    ]
    assert found == []
