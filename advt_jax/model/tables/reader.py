"""Reads the tables of a `.pomdp` file. docs/pomdp.md describes the format."""

import math
from typing import Any, NamedTuple

import numpy as np

from advt_jax.errors import InputError
from advt_jax.model.tables.statements import Statement, Word, numbers, statements

MOST_ENTRIES = 2**25
"""Of any one table."""
TOLERANCE = 2e-3
"""By so much a row of probabilities may miss 1, as rounding to a few digits makes it."""
SETS = "states", "actions", "observations"
AXES = {
    "t": ("actions", "states", "states"),
    "o": ("actions", "states", "observations"),
    "r": ("actions", "states", "states", "observations"),
}


class Tables(NamedTuple):
    discount: float
    names: dict[str, tuple[str, ...]]  # Of the members of each set. Where the file gives a count, they are numbers.
    start: np.ndarray  # [states]
    transitions: np.ndarray  # [actions, states, next states]
    readings: np.ndarray  # [actions, next states, observations]
    rewards: np.ndarray  # [actions, states, next states] In the mean over readings. An axis of 1 stands for all.


def read_tables(data: bytes) -> Tables:
    """Raises `InputError` at the first mistake, with its line."""
    reader = _Reader()
    for statement in statements(data):
        reader.read(statement)
    return reader.finished()


class _Set:
    """The states, the actions or the observations."""

    def __init__(self, keyword: Word, words: list[Word]) -> None:
        self.kind, self._numbers = keyword.text.removesuffix("s"), dict[str, int]()
        self.size = len(words)
        if len(words) == 1 and words[0].is_number:
            self.size = int(words[0].number())
            if self.size != words[0].number():
                raise keyword.error(f"the count of {keyword.text} must be a whole number, not {words[0].text}")
        else:
            for number, word in enumerate(words):
                if word.text in ("*", ":") or self._numbers.setdefault(word.text, number) != number:
                    raise word.error(f"{word.text!r} can't name a {self.kind} here: it is reserved, or named twice")
        if self.size < 1:
            raise keyword.error(f"there must be at least one {self.kind}")
        self._by_lower_case: dict[str, list[int]] = {}
        for name, number in self._numbers.items():
            self._by_lower_case.setdefault(name.lower(), []).append(number)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._numbers or map(str, range(self.size)))

    def index(self, word: Word) -> int | slice:
        """Returns the member that a name or a number means, or all for `*`."""
        if word.text == "*":
            return slice(None)
        if word.text in self._numbers:
            return self._numbers[word.text]
        if len(alike := self._by_lower_case.get(word.text.lower(), [])) == 1:
            return alike[0]
        if word.is_number and word.number() % 1 == 0 and 0 <= word.number() < self.size:
            return int(word.number())
        known = f"or one of {', '.join(self.names[:12])}{', …' * (self.size > 12)}" * bool(self._numbers)
        raise word.error(f"unknown {self.kind} {word.text!r}; give a number from 0 to {self.size - 1} {known}".strip())


class _Reader:
    def __init__(self) -> None:
        self._seen: dict[str, Word] = {}
        self._sets: dict[str, _Set] = {}
        self._discount, self._sign = math.nan, 1.0
        self._start: Statement | None = None
        self._tables: dict[str, np.ndarray] = {}
        self._lines: dict[str, np.ndarray] = {}  # The line that last wrote each row of probabilities.

    def read(self, statement: Statement) -> None:
        keyword, words = statement
        if keyword.text in AXES:
            return self._read_entries(keyword, words)
        name = keyword.text.split()[0]
        if self._seen.setdefault(name, keyword) is not keyword:
            raise keyword.error(f"{name} was given before, on line {self._seen[name].line}")
        _refuse_colons(words)
        if name in SETS:
            self._sets[name] = _Set(keyword, words)
            actions, states, observations = (self._size(each) for each in AXES["o"])
            _require_room(keyword, actions * states * max(states, observations))
        elif name == "discount":
            self._discount = float(numbers(keyword, words, ()))
            if not 0 <= self._discount <= 1:
                raise keyword.error(f"the discount must be from 0 to 1, not {self._discount:g}")
        elif name == "values":
            given = " ".join(word.text.lower() for word in words)
            if given.removesuffix("s") not in ("reward", "cost"):
                raise keyword.error(f"values must be reward or cost, not {given!r}")
            self._sign = -1.0 if given.startswith("cost") else 1.0
        else:
            self._start = statement

    def finished(self) -> Tables:
        if missing := [name for name in ("discount", *SETS) if name not in self._seen]:
            raise InputError(f"there is no line for {' or '.join(missing)}")
        if not self._tables:
            raise InputError("there is no line for T or O")
        start = self._start_probabilities()
        transitions, readings = self._probabilities("t"), self._probabilities("o")
        rewards = self._tables["r"]
        rewards = rewards[..., 0] if rewards.shape[-1] == 1 else np.einsum("asto,ato->ast", rewards, readings)
        names = {name: each.names for name, each in self._sets.items()}
        return Tables(self._discount, names, start, transitions, readings, self._sign * rewards)

    def _size(self, name: str) -> int:
        return self._sets[name].size if name in self._sets else 1

    def _read_entries(self, keyword: Word, words: list[Word]) -> None:
        """A statement names the members of a table's first axes, and then gives the entries along the others."""
        if not self._tables:
            self._make_tables(keyword)
        table, sets = keyword.text, [self._sets[name] for name in AXES[keyword.text]]
        named = 1
        while named < len(sets) and 2 * named < len(words) and words[2 * named - 1].text == ":":
            named += 1
        if not words:
            raise keyword.error("expected an action")
        index = tuple(each.index(word) for each, word in zip(sets, words[: 2 * named : 2], strict=False))
        rest, shape = words[2 * named - 1 :], tuple(each.size for each in sets[named:])
        _refuse_colons(rest)
        if table == "r":
            return self._write_rewards(keyword, index, numbers(keyword, rest, shape))
        values = self._named_entries(rest[0], table, shape) if len(rest) == 1 and shape else None
        lines: Any = keyword.line
        if values is None:
            values = _checked(rest, numbers(keyword, rest, shape))
            lines = [word.line for word in rest[:: shape[1]]] if len(shape) == 2 else lines
        self._tables[table][index], self._lines[table][index[:2]] = values, lines

    def _make_tables(self, keyword: Word) -> None:
        if missing := [name for name in SETS if name not in self._sets]:
            raise keyword.error(f"the {' and '.join(missing)} must be given before T, O and R")
        for table in "to":
            shape = tuple(map(self._size, AXES[table]))
            self._tables[table], self._lines[table] = np.zeros(shape), np.zeros(shape[:2], int)
        self._tables["r"] = np.zeros((1, 1, 1, 1))

    def _named_entries(self, word: Word, table: str, shape: tuple[int, ...]) -> Any:
        name = word.text.lower()
        if name == "uniform":
            return 1 / shape[-1]
        if name == "identity" and len(shape) == 2 and shape[0] == shape[1]:
            return np.eye(shape[0])
        if name == "reset" and table == "t":
            return self._start_probabilities()
        return None

    def _write_rewards(self, keyword: Word, index: tuple[int | slice, ...], values: np.ndarray) -> None:
        """The table has an axis only once some statement tells that axis's members apart."""
        rewards, sizes = self._tables["r"], map(self._size, AXES["r"])
        told_apart = [not isinstance(each, slice) for each in index] + [True] * values.ndim
        shape = tuple(size if told else now for size, told, now in zip(sizes, told_apart, rewards.shape, strict=True))
        if shape != rewards.shape:
            _require_room(keyword, math.prod(shape))
            self._tables["r"] = np.broadcast_to(rewards, shape).copy()
        self._tables["r"][index] = values

    def _start_probabilities(self) -> np.ndarray:
        states = self._sets["states"]
        if self._start is None or [word.text.lower() for word in self._start.words] == ["uniform"]:
            return np.full(states.size, 1 / states.size)
        keyword, words = self._start
        is_one_state = len(words) == 1 and (states.size > 1 or words[0].text == "0")
        if keyword.text == "start" and all(word.is_number for word in words) and not is_one_state:
            row = _checked(words, numbers(keyword, words, (states.size,)))
            if abs(row.sum() - 1) > TOLERANCE:
                raise keyword.error(f"the start's probabilities sum to {row.sum():.6g}, not 1")
            return np.asarray(row / row.sum())
        chosen = np.zeros(states.size, bool)
        for word in words:
            chosen[states.index(word)] = True
        chosen ^= keyword.text == "start exclude"
        if not chosen.any():
            raise keyword.error("no state is left to start in")
        return np.asarray(chosen / chosen.sum())

    def _probabilities(self, table: str) -> np.ndarray:
        totals = self._tables[table].sum(axis=-1, keepdims=True)
        for action, state, _ in np.argwhere(np.abs(totals - 1) > TOLERANCE)[:1]:
            row = f"{table.upper()}: {self._sets['actions'].names[action]} : {self._sets['states'].names[state]}"
            if line := self._lines[table][action, state]:
                raise Word(row, line).error(f"the row {row} sums to {totals[action, state, 0]:.6g}, not 1")
            raise InputError(f"there is no line for the row {row}")
        return np.asarray(self._tables[table] / totals)


def _checked(words: list[Word], probabilities: np.ndarray) -> np.ndarray:
    for place in np.flatnonzero((probabilities < 0) | (probabilities > 1 + TOLERANCE))[:1]:
        raise words[place].error(f"{words[place].text} is no probability")
    return probabilities


def _refuse_colons(words: list[Word]) -> None:
    """A misspelt keyword ends up among the words of the statement before it."""
    for before, word in zip([None, *words], words, strict=False):
        if word.text == ":":
            raise word.error("a colon is out of place" + (f", or {before.text!r} is no keyword" if before else ""))


def _require_room(keyword: Word, entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise keyword.error(f"a table would have over {MOST_ENTRIES:,} entries, which is the limit")
