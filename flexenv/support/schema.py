"""What all validated records share: strict numbers, and errors that name the field and the fix."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from flexenv.support.errors import InputError, suggest

SHOWN_PROBLEMS = 5


def _refuse_bool(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        raise ValueError("give a number, not true or false")
    return value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_refuse_bool)]
# Within these limits squares do not overflow and whole units stay exact in float64.
Positive = Annotated[Number, Field(gt=0, le=1e12)]
NonNegative = Annotated[Number, Field(ge=0, le=1e12)]


class Record(BaseModel):
    """An immutable record that refuses unknown keys and suggests the near one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier release pickled, as in an SB3 zip, lacks the fields added since."""
        known = state["__dict__"]
        fields = {name: known.get(name, field.default) for name, field in type(self).model_fields.items()}
        super().__setstate__({**state, "__dict__": fields})

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}")
        return data


def explain(error: ValidationError) -> InputError:
    lines = []
    for problem in error.errors()[:SHOWN_PROBLEMS]:
        # Parts in angle brackets tag the members of a union, and are not in the user's file.
        parts = [part for part in problem["loc"] if not str(part).startswith("<")]
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
        if problem["type"] == "value_error":
            message = str(problem["ctx"]["error"])
        elif problem["type"] == "missing":
            message = "is missing; add it"
        else:
            wanted = problem["msg"].removeprefix("Input ").replace("valid tuple", "list")
            message = f"{wanted}, not {problem['input']!r:.60}"
        lines.append(f"{field}: {message}" if field else message)
    if error.error_count() > SHOWN_PROBLEMS:
        lines.append(f"and {error.error_count() - SHOWN_PROBLEMS} more")
    return InputError("\n".join(lines))
