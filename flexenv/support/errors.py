"""The errors that FlexCap raises on purpose; the command line shows them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """An argument, file or plan is wrong. The message names the field and the fix."""


class TooLargeError(InputError):
    """The job exceeds a stated limit, and was refused before its memory was allocated."""


class UnsupportedError(InputError):
    """A baseline, bound, solver or learner does not handle a feature of the instance."""


class ConvergenceError(RuntimeError):
    """A solver or a training run ended without an answer that can be trusted."""


def suggest(word: object, known: Iterable[str]) -> str:
    """End an error message with the nearest known word, or with the list of them."""
    choices = list(known)
    if near := get_close_matches(str(word).lower(), choices, n=1):
        return f"did you mean {near[0]!r}?"
    return "choose from " + ", ".join(choices[:12]) + (", ..." if len(choices) > 12 else "")


def check_choice(field: str, value: object, known: Iterable[str]) -> None:
    choices = list(known)
    if value not in choices:
        raise InputError(f"{field}: unknown value {value!r}; {suggest(value, choices)}")


def check_count(field: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{field}: give a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)
