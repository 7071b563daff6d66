"""Reads TOML as people save it."""

import codecs
import json
import re
import tomllib
import unicodedata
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
_UNDECODED = "\ufffd"
_STRING = r'"""(?:\\.|[^\\])*?"{3,5}|' + r"'''.*?'{3,5}|" + r'"(?:\\.|[^"\\\n])*"|' + r"'[^'\n]*'"
_TOKEN = re.compile(rf"(?P<string>{_STRING})|#[^\n]*|[\u200b-\u200d\u2060\ufeff]|(?P<space>[^\S\n])", re.S)


def read_toml(path: Path) -> dict[str, Any]:
    """Parses a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with any line ends.

    Comments may be in any code page, and any kind of space counts as a plain one outside strings.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # A file of settings starts with an ASCII character.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = re.sub(r"\r\n?", "\n", data.decode(encoding, "replace"))
    text = _TOKEN.sub(lambda token: token["string"] or " " * bool(token["space"]), text)
    if _UNDECODED in text:
        line = text[: text.index(_UNDECODED)].count("\n") + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_culprit(text, str(error))}") from None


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


def toml_value(value: Any) -> str:
    """JSON's numbers, flags, strings and lists are TOML's too. TOML has no null, so "none" stands for it."""
    return json.dumps("none" if value is None else value, ensure_ascii=False)
