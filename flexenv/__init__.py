"""FlexCap: several products share one production capacity. Importing this registers the environments."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium

from flexenv.support.errors import ConvergenceError, InputError, TooLargeError, UnsupportedError

if TYPE_CHECKING:
    from flexenv.problem.catalogue import instance_names, load_instance, load_problem
    from flexenv.problem.families import load_family
    from flexenv.problem.generator import generate_instance
    from flexenv.problem.instance import Instance
    from flexenv.scoring.adapters import as_policy, as_predictor
    from flexenv.scoring.evaluation import evaluate
    from flexenv.scoring.policy import Policy
    from flexenv.scoring.rows import row_by_row
    from flexenv.scoring.score import Score

__version__ = "0.2.0"
__all__ = [
    "ConvergenceError",
    "InputError",
    "Instance",
    "Policy",
    "Score",
    "TooLargeError",
    "UnsupportedError",
    "as_policy",
    "as_predictor",
    "evaluate",
    "generate_instance",
    "instance_names",
    "load_family",
    "load_instance",
    "load_problem",
    "row_by_row",
]

# In a checkout, baselines/, agents/, experiments/, planning/ and cli/ lie beside this folder, not in it.
if not (Path(__file__).parent / "cli").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

# These load on first use: numba, scipy and pydantic would make every command start slowly.
_HOMES = {
    "Instance": "problem.instance",
    "Policy": "scoring.policy",
    "Score": "scoring.score",
    "as_policy": "scoring.adapters",
    "as_predictor": "scoring.adapters",
    "evaluate": "scoring.evaluation",
    "generate_instance": "problem.generator",
    "instance_names": "problem.catalogue",
    "load_family": "problem.families",
    "load_instance": "problem.catalogue",
    "load_problem": "problem.catalogue",
    "row_by_row": "scoring.rows",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'flexenv' has no attribute {name!r}")
        return getattr(import_module(f"flexenv.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


ENVIRONMENTS = {
    "FlexCap-v0": "stated/t9r7",
    "FlexCapPrinted-v0": "printed/t9r7",
    "FlexCapVariable-v0": "core/variable-v1",
    "FlexCapTight-v0": "core/tight-v1",
    "FlexCapPositive-v0": "core/positive-v1",
    "FlexCapNegative-v0": "core/negative-v1",
    "FlexCapSeasonal-v0": "core/seasonal-v1",
    "FlexCapRegimes-v0": "core/regimes-v1",
    "FlexCapN10-v0": "core/n10-v1",
    "FlexCapN100-v0": "core/n100-v1",
    "FlexCapPipeline-v0": "frontier/pipeline-v1",
    "FlexCapOverload-v0": "frontier/overload-v1",
    "FlexCapChangeover-v0": "frontier/changeover-v1",
    "FlexCapUnlike-v0": "frontier/unlike-v1",
    "FlexCapWeekends-v0": "frontier/weekends-v1",
    "FlexCapBreakdowns-v0": "frontier/breakdowns-v1",
    "FlexCapPlantSeason-v0": "frontier/season-v1",
    "FlexCapMachine-v0": "frontier/machine-v1",
    "FlexCapEverything-v0": "frontier/everything-v1",
    "FlexCapPlantN10-v0": "frontier/n10-v1",
    "FlexCapPlantN20-v0": "frontier/n20-v1",
    "FlexCapPlantN100-v0": "frontier/n100-v1",
}

for _id, _instance in ENVIRONMENTS.items():
    gymnasium.register(
        _id,
        entry_point="flexenv.env:FlexCapEnv",
        vector_entry_point="flexenv.vector:FlexCapVectorEnv",
        max_episode_steps=1000,
        kwargs={"instance": _instance},
    )

gymnasium.register(
    "FlexCapFamily-v0",
    entry_point="flexenv.family.env:FlexCapFamilyEnv",
    vector_entry_point="flexenv.family.env:FlexCapFamilyVectorEnv",
    max_episode_steps=200,
)
