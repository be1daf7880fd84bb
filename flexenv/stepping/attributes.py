"""The attributes that the single env, the vector env and the SB3 adapter share."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.instance import Instance
from flexenv.stepping.simulator import Simulator
from flexenv.support.compiled import Floats

Value = TypeVar("Value")


class Fixed(Generic[Value]):
    """An argument that the simulator was built from. Assigning it would change only the label."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: "Simulated | None", owner: type | None = None) -> Value:
        value: Any = self if env is None else getattr(env._simulator, self._name)  # noqa: SLF001
        return value  # type: ignore[no-any-return]

    def __set__(self, env: "Simulated", value: Value) -> None:
        if value != self.__get__(env):
            raise AttributeError(
                f"{self._name}: an env keeps the one it was made with; make another with {self._name}=..."
            )


class Simulated:
    """A face of a `Simulator`."""

    _simulator: Simulator
    instance = Fixed[Instance]()
    action_mode = Fixed[str]()
    reward_mode = Fixed[str]()

    @property
    def plans(self) -> Floats:
        """With discrete actions, the plan of each one, [action, product]."""
        return self._simulator.discrete_codec("plans").listed.plans

    @property
    def action_masks(self) -> Callable[[], NDArray[np.bool_]]:
        """With discrete actions, `action_masks()` says which are feasible now: [action], or [env, action]."""
        self._simulator.discrete_codec("action_masks")
        return self._simulator.masks
