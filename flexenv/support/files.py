"""Reading users' TOML and JSON, and writing files so that a crash never leaves half of one."""

import codecs
import json
import os
import re
import tomllib
import uuid
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from flexenv.support.errors import InputError, TooLargeError

MAX_FILE_BYTES = 64 * 2**20


def user_cache_folder() -> Path:
    """The user's cache. With no home folder, as in some containers, a place that holds and takes nothing.

    A shared temporary folder would not do, since others could put machine code in it.
    """
    import platformdirs

    with suppress(RuntimeError, KeyError, OSError):
        if (folder := platformdirs.user_cache_path("flexcap")).is_absolute():
            return folder
    return Path(os.devnull, "no-home-folder")


def read_text(path: Path) -> str:
    """Read UTF-8, or the UTF-16 and byte-order marks that Windows editors write."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: " + ("not a regular file" if path.exists() else "no such file"))
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise TooLargeError(f"{path}: {size / 2**20:,.0f} MB is over the limit of 64 MB")
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: the encoding is not UTF-8; save the file as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_mapping(path: Path) -> dict[str, Any]:
    """Read a TOML or JSON file with named fields at its top level."""
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        data = json.loads(text, object_pairs_hook=_unique_keys) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(data, dict):
        raise InputError(f'{path}: the top level must hold named fields, as in {{"key": value}}')
    return data


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(data := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is given twice")
    return data


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Call this before long work, so that a refusal comes at once."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or ask to overwrite it (--overwrite)")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot write in {folder}; choose another place")


def write_atomic(path: Path, content: str | bytes, *, overwrite: bool = False) -> None:
    check_writable(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_format_version(source: object, found: object, newest: int) -> None:
    digits = str(found).removesuffix(".0")  # tools that rewrite JSON may leave 1.0 or "1"
    if not re.fullmatch(r"[1-9][0-9]{0,8}", digits):
        raise InputError(f"{source}: format_version must be a whole number from 1, not {found!r:.60}")
    if int(digits) > newest:
        raise InputError(f"{source}: format_version {found} is newer than {newest}; upgrade flexcap")
