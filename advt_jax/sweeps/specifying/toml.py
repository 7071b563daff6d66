"""Reads TOML as people save it."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from advt_jax.errors import InputError, lookup

DEEPEST = 32
_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u200b-\u200d\u2060\ufeff]|([^\S\n])""")


def read_toml(path: Path) -> dict[str, Any]:
    """Parses a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with any line ends.

    Comments may be in any code page, and any kind of space counts as a plain one outside quotes.
    """
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"can't read {path}: {getattr(error, 'strerror', error)}") from None
    # As with JSON, a byte-order mark or the zeros in the first characters tell the encoding, so nothing is guessed.
    text = re.sub(r"\r\n?", "\n", data.decode(json.detect_encoding(data), "replace"))
    text = _ODD_SPACE.sub(lambda found: found[1] or " " * bool(found[2]), text)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_culprit(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} has a value that is nested too deeply, or a number that is too long") from None
    for word in _words(table, path):
        if "\N{REPLACEMENT CHARACTER}" in word:
            line = text.partition(word)[0].count("\n") + 1
            raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8")
    return table


def _words(value: Any, path: Path, depth: int = 0) -> list[str]:
    """Returns the keys and strings in a parsed value."""
    if depth > DEEPEST:
        raise InputError(f"{path} has a value that is nested too deeply")
    if isinstance(value, str):
        return [value]
    parts = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list) else []
    return [word for part in parts for word in _words(part, path, depth + 1)]


def _culprit(text: str, error: str) -> str:
    """Names the character that the parser stopped at, if it is one that can pass for another, as a curly quote can."""
    place = re.search(r"line (\d+), column (\d+)", error)
    character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    return (
        "" if character.isascii() else f", at the character {character!r} ({unicodedata.name(character, '?').lower()})"
    )


def known_keys(what: str, table: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """Returns a table with its keys spelt as in `known`, or raises an error with the nearest."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of {what}s, not {table!r}")
    spelt = {lookup(what, key, known): value for key, value in table.items()}
    if len(spelt) < len(table):
        raise InputError(f"a {what} is given twice among {', '.join(table)}")
    return spelt
