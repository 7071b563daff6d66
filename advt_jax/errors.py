"""The errors and warnings that the library raises on purpose."""

import difflib
from collections.abc import Iterable


class AdvtError(Exception):
    """This is the base of every error whose one-line message is meant for the user."""


class InputError(AdvtError, ValueError):
    """A name, setting, file or argument can't be used."""


class ModelError(AdvtError, ValueError):
    """One of a problem's functions is missing, can't be traced or returned something unusable."""


class AdvtWarning(UserWarning):
    """The library carried on, but not in the usual way."""


def canonical(name: str) -> str:
    """Returns the form in which names are compared: without case, spaces, `-` or `_`."""
    return "".join(letter for letter in name.lower() if letter not in "-_" and not letter.isspace())


def lookup(kind: str, name: object, known: Iterable[str]) -> str:
    """Returns the known name that `name` spells, or raises an error with the nearest one."""
    known = list(known)
    if name in known:
        return str(name)
    spellings = {canonical(option): option for option in known}
    wanted = canonical(str(name))
    if wanted in spellings:
        return spellings[wanted]
    nearest = difflib.get_close_matches(wanted, spellings, n=1, cutoff=0.5)
    hint = f"did you mean {spellings[nearest[0]]!r}?" if nearest else f"choose from: {', '.join(known)}"
    raise InputError(f"unknown {kind} {name!r}; {hint}")


def first_line(error: BaseException) -> str:
    """Describes any exception in one line."""
    lines = str(error).strip().splitlines() or [""]
    return lines[0] if isinstance(error, AdvtError) else f"{type(error).__name__}: {lines[0]}"
