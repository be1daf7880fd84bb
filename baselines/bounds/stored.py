"""Slow results by the instance's fingerprint: in the user's cache, and for our suites in the package."""

import json
import os
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

from flexenv.problem.model import Model
from flexenv.support.errors import InputError
from flexenv.support.files import write_atomic

SHIPPED = Path(__file__).with_name("shipped.json")  # `flexcap solve --ship` writes it


def cache_folder() -> Path:
    return Path(os.environ.get("FLEXCAP_CACHE_DIR") or platformdirs.user_cache_path("flexcap"))


def write_cache(path: Path, content: str | bytes, what: str) -> None:
    try:
        write_atomic(path, content, overwrite=True)
    except (OSError, InputError) as error:
        warnings.warn(f"the {what} was not cached ({error}); set FLEXCAP_CACHE_DIR", stacklevel=4)


@cache
def all_shipped() -> Any:
    return json.loads(SHIPPED.read_text(encoding="utf-8"))["instances"]


def replace_shipped(text: str) -> None:
    write_atomic(SHIPPED, text, overwrite=True)
    all_shipped.cache_clear()


def shipped(model: Model, field: str) -> Any:
    """The fields of the instance's "optimum" or "bound", or None."""
    return all_shipped().get(model.instance.fingerprint, {}).get(field)
