"""Splits a `.pomdp` file into statements, each of which is a keyword and the words up to the next one."""

import io
import json
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from advt_jax.errors import InputError

KEYWORDS = "discount", "values", "states", "actions", "observations", "start", "t", "o", "r"
START_LISTS = "include", "exclude"
_WORD = re.compile(r":|[+-]\s+[\d.][^\s:]*|[^\s:]+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Word(NamedTuple):
    text: str
    line: int

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.line}: {cause}")

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text))

    def number(self) -> float:
        if not self.is_number:
            raise self.error(f"expected a number, not {self.text!r}")
        if abs(value := float(self.text)) > float(np.finfo(np.float32).max):
            raise self.error(f"{self.text} is too large a number")
        return value


class Statement(NamedTuple):
    keyword: Word  # In lower case, and without its colon.
    words: list[Word]


def statements(data: bytes) -> Iterator[Statement]:
    """Yields each statement once it is whole, so that a model's size is known before its tables are read."""
    keyword, words = None, list[Word]()
    for word in _words(data):
        if word.text == ":" and (following := _pop_keyword(words)):
            yield from _statement(keyword, words)
            keyword, words = following, [word]
        else:
            words.append(word)
    yield from _statement(keyword, words)


def numbers(after: Word, words: list[Word], shape: tuple[int, ...]) -> np.ndarray:
    """Returns the words that come `after` another as an array of this shape."""
    values, count = [word.number() for word in words], math.prod(shape)
    if len(values) != count:
        wanted = "one number" if count == 1 else f"{' × '.join(map(str, shape))} numbers"
        raise after.error(f"expected {wanted}, and found {len(values)}")
    return np.reshape(values, shape)


def _words(data: bytes) -> Iterator[Word]:
    text = data.decode(json.detect_encoding(data), "replace")
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        for found in _WORD.findall(line.partition("#")[0]):
            yield Word("".join(found.split()), number)


def _pop_keyword(words: list[Word]) -> Word | None:
    """Takes the keyword off the words before a colon. One that follows a colon is a name, as the state r may be."""
    last = [word.text.lower() for word in words[-2:]]
    if len(last) == 2 and last[0] == "start" and last[1] in START_LISTS:
        words.pop()
        return words.pop()._replace(text=" ".join(last))
    if last and last[-1] in KEYWORDS and last[0] != ":":
        return words.pop()._replace(text=last[-1])
    return None


def _statement(keyword: Word | None, words: list[Word]) -> Iterator[Statement]:
    if keyword is not None:
        yield Statement(keyword, words[1:])
    elif words:
        raise words[0].error(f"expected a keyword such as 'discount:', not {words[0].text!r}")
