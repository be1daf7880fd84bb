"""Hashes that change when an entrant does, and that are the same in every process when it does not."""

import dis
import hashlib
import io
import json
import os
import pickle
import sys
import sysconfig
import uuid
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import flexenv

LIBRARIES = ("numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")
NATIVE_SUFFIXES = (".onnx", ".h5", ".hdf5", ".parquet", ".pt")  # opened where Python cannot see it
_BOOKKEEPING = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"}


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: str) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


@cache
def _folder(package: str) -> Path:
    spec = find_spec(package)
    assert spec is not None
    return Path(str(spec.origin)).parent


@cache
def source_digest(*packages: str) -> str:
    """A checkout changes between releases, so the version alone would not do."""
    files = [file for package in packages for file in sorted(_folder(package).rglob("*.py"))]
    return digest([file.read_text(encoding="utf-8") for file in files])


@cache
def versions() -> dict[str, str]:
    found = {"flexcap": flexenv.__version__, "python": sys.version.split()[0]}
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def is_users_file(file: str) -> bool:
    return not _is_installed(os.path.abspath(file))


@cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    ours = [
        _folder(f"flexenv{part}")
        for part in ("", ".baselines", ".agents", ".experiments", ".planning", ".cli")
    ]
    homes = [Path(sysconfig.get_path("stdlib")), *ours]
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, homes))


def is_users_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return True
    file = getattr(module, "__dict__", {}).get("__file__")
    return isinstance(file, str) and file.endswith(".py") and is_users_file(file)


def _nested(code: CodeType) -> list[CodeType]:
    return [
        code,
        *(each for inner in code.co_consts if isinstance(inner, CodeType) for each in _nested(inner)),
    ]


def _imported_inside(code: CodeType) -> list[object]:
    """The digests of the user's modules and packages that a function imports only when it is called."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    found: list[object] = []
    for spec in (find_spec(name.partition(".")[0]) for name in names if name):
        folders = spec.submodule_search_locations or [] if spec else []
        files = [
            str(file) for folder in folders if is_users_file(folder) for file in Path(folder).rglob("*.py")
        ]
        if spec and spec.name != "flexenv":
            found += map(file_digest, sorted(files))
            if spec.has_location and is_users_file(str(spec.origin)):
                found.append(import_module(spec.name))
    return found


def _variables_named(code: CodeType) -> list[str | None]:
    if not {"environ", "getenv"} & set(code.co_names):
        return []
    return [os.environ.get(text) for text in code.co_consts if isinstance(text, str) and text.isidentifier()]


def _function_content(function: FunctionType) -> object:
    codes = _nested(function.__code__)
    used = sorted({name for code in codes for name in code.co_names} & set(function.__globals__))
    return (
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        vars(function),
        [cell.cell_contents for cell in function.__closure__ or ()],
        {name: function.__globals__[name] for name in used},
        [_imported_inside(code) for code in codes],
        [_variables_named(code) for code in codes],
    )


def _release(module_name: str) -> object:
    package = sys.modules.get(module_name.partition(".")[0])
    file = getattr(sys.modules[module_name], "__file__", None)
    return module_name, str(getattr(package, "__version__", "")), file and file_digest(file)


def acting_part(thing: Any) -> Any:
    """An SB3 model also holds its envs, buffers and a clock, none of which its actions depend on."""
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    return (
        thing.policy if sb3 and getattr(type(thing), "predict", None) is sb3.BaseAlgorithm.predict else thing
    )


def _content(thing: Any) -> object:
    """What stands for `thing` in the hash, or None where its ordinary pickle will do."""
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
    if isinstance(thing, ModuleType):
        if not is_users_module(thing.__name__):
            return _release(thing.__name__)
        return {name: value for name, value in vars(thing).items() if not name.startswith("__")}
    if isinstance(thing, FunctionType | type):
        if not is_users_module(thing.__module__) and "<" not in thing.__qualname__:
            return _release(thing.__module__), thing.__qualname__
        if isinstance(thing, FunctionType):
            return _function_content(thing)
        return thing.__bases__, {
            name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING
        }
    if isinstance(thing, MappingProxyType):
        return dict(thing)
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, cached_property):
        return thing.func
    if isinstance(thing, staticmethod | classmethod) or "__wrapped__" in getattr(thing, "__dict__", ()):
        return thing.__wrapped__
    if isinstance(thing, io.TextIOWrapper) or type(thing).__module__ == "_thread":
        return type(thing).__name__, str(getattr(thing, "name", ""))
    if (torch := sys.modules.get("torch")) and isinstance(thing, torch.Tensor):
        return thing.detach().cpu().numpy()  # its own pickle holds a memory address
    return None if acting_part(thing) is thing else acting_part(thing)


class _ContentPickler(pickle.Pickler):
    """Writes code by content and sets in order. The bytes are only hashed, never loaded."""

    def persistent_id(self, thing: Any) -> object:
        if type(thing) in (set, frozenset):
            return repr(sorted(map(repr, thing))).encode()
        if type(thing) is str or isinstance(thing, Path):
            # As fresh bytes, because pickle marks shared strings, and a .pyc shares others than its source.
            text = str(thing)
            return ascii((text, text.endswith(NATIVE_SUFFIXES) and file_digest(text))).encode()
        return None

    def reducer_override(self, thing: Any) -> Any:
        content = None if thing is tuple else _content(thing)
        # As the state of an empty object, content may refer back to `thing`.
        return NotImplemented if content is None else (tuple, (), [content])


def object_digest(thing: object) -> str:
    """Of a function or object, with the code, globals and weights that it reaches."""
    written = io.BytesIO()
    try:
        _ContentPickler(written, protocol=4).dump(thing)
    except Exception:  # what cannot be inspected counts as changed
        return uuid.uuid4().hex[:16]
    return hashlib.sha256(written.getbuffer()).hexdigest()[:16]
