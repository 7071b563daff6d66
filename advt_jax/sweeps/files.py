"""Reads TOML as people save it, and writes files so that a crash leaves the old or the new, never a mixture."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from advt_jax.errors import InputError, lookup

_MARKS = (  # UTF-32 first, since its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """Parses a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with any line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # A file of settings starts with an ASCII character.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", data.decode(encoding)))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def known_keys(what: str, table: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """Returns a table with its keys spelt as in `known`, or raises an error with the nearest."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of {what}s, not {table!r}")
    spelt = {lookup(what, key, known): value for key, value in table.items()}
    if len(spelt) < len(table):
        raise InputError(f"a {what} is given twice among {', '.join(table)}")
    return spelt


def toml_value(value: Any) -> str:
    """JSON's numbers, flags, strings and lists are TOML's too."""
    return json.dumps(value, ensure_ascii=False)


def write_atomically(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
