"""Objects whose real-valued attributes are pytree leaves and whose other attributes are static."""

import copy
import functools
import inspect
import math
import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np

from advt_jax.errors import InputError, lookup

LABEL = "_label"
"""An attribute that names an object for people. It stays out of the pytree, so it never causes a compilation."""

LAST_SEED = 2**32 - 1
MOST_COUNT = 2**24
"""Of steps, iterations, trials and the like, where nothing else limits them."""

_LEAVES = "_leaf_names"
_KINDS = {"bool": "true or false", "int": "a whole number", "float": "a finite number", "str": "text"}


class Parameters:
    """Base of problems, solvers and rules.

    A parameter is a class attribute that is annotated, or that holds a number, a flag or text and is not in
    upper case. The constructor takes parameters by keyword. Floats and arrays are leaves, so `vmap` and
    `grad` reach them and a new value compiles nothing. Whatever a subclass's own constructor stores on the
    instance is sorted in the same way.
    """

    _optional: ClassVar[Mapping[str, Any]] = {}
    """Parameters that exist only once a subclass or a caller sets them, each with the value that turns it off. That
    value is static, so nothing is compiled or stored for what is not used."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def __init__(self, **values: Any) -> None:
        self._assign(values)

    def parameters(self) -> dict[str, Any]:
        """Returns every parameter's current value by name."""
        return {name: value for name, value in _attributes(self).items() if not name.startswith("_")}

    def class_defaults(self) -> dict[str, Any]:
        """Returns the values that parameters have where nothing sets them, those of any parts included."""
        own = {name: getattr(type(self), name) for name in _declared(self)}
        parts = [value for value in _attributes(self).values() if isinstance(value, Parameters)]
        every = functools.reduce(lambda total, part: total | part.class_defaults(), parts, own)
        return {name: every[name] for name in self.parameters() if name in every}

    def replace(self, **values: Any) -> Self:
        """Returns a copy with some parameters changed."""
        changed = copy.copy(self)
        changed._assign(values)
        return changed

    def validate(self) -> None:
        """Raises `InputError` if a parameter is out of range. Runs whenever parameters are set."""

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({values})"

    def _assign(self, values: dict[str, Any]) -> None:
        current = Parameters.parameters(self) | dict(self._optional)
        for spelling, value in values.items():
            name = lookup(f"{type(self).__name__} parameter", spelling, current)
            kind = _declared(self).get(name) or _kind_of(current[name])
            vars(self)[name] = coerce(name, value, kind)
        self.validate()


def settable(owner: Parameters) -> list[str]:
    """Returns the names that `replace` takes. An optional one that is unset is not among `parameters`."""
    return list(owner.parameters() | dict(owner._optional))


def coerce(name: str, value: Any, kind: str) -> Any:
    """Converts `value` to the kind of parameter that an annotation such as `float | None` names."""
    if isinstance(value, jax.core.Tracer):
        return value
    if "None" in kind and (value is None or (isinstance(value, str) and value == "none" and "str" not in kind)):
        return None  # TOML has no other way to write it.
    if kind.startswith("float | ") and "Sequence[float]" in kind:
        several = isinstance(value, list | tuple)
        return tuple(coerce(name, item, "float") for item in value) if several else coerce(name, value, "float")
    if "Array" in kind or "ndarray" in kind:
        try:
            return np.asarray(value, None if hasattr(value, "dtype") else float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{name} must be an array of numbers, not {value!r}") from None
    kind = kind.removesuffix(" | None")
    if kind not in _KINDS:
        return value
    if isinstance(value, str) and kind != "str":
        value = _unquoted(value.strip(), kind)
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        if kind == "float" and np.ndim(value) > 0:
            return value  # A batch of values, for `vmap`.
        value = value.item() if np.ndim(value) == 0 else value
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{name} is too large a number")
    number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if kind == "float" and number:
        return float(value)
    if kind == "int" and number and value == int(value):
        return int(value)
    if (kind == "bool" and isinstance(value, bool)) or (kind == "str" and isinstance(value, str)):
        return value
    raise InputError(f"{name} must be {_KINDS[kind]}, not {value!r}")


def _unquoted(text: str, kind: str) -> Any:
    """Returns the number or flag that a file has in quotes. As a count, "1.000" may mean 1 or 1000, and stays text."""
    if re.fullmatch(r"[+-]?\d{1,400}", text):
        return int(text)
    if kind == "float" and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def require(name: str, value: Any, least: float, most: float = math.inf) -> None:
    """Raises `InputError` unless `value` is unset, being traced, or within the range."""
    if value is None or isinstance(value, jax.core.Tracer):
        return
    if not np.all((np.asarray(value) >= least) & (np.asarray(value) <= most)):
        bounds = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be {bounds}, not {value}")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Returns `value` as an `int` within the range, or raises `InputError`."""
    number = coerce(name, value, "int")
    require(name, number, least, most)
    if most == math.inf and number > MOST_COUNT:
        raise InputError(f"{name} is too large: it must be at most {MOST_COUNT:,}")
    return int(number)


def plain(value: Any) -> Any:
    """Converts a parameter's value to what JSON can hold."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", None) or (
        repr(value) if " at 0x" not in repr(value) else type(value).__name__
    )


def _kind_of(value: Any) -> str:
    return "Array" if isinstance(value, np.ndarray | jax.Array) else type(value).__name__


def _declared(instance: Any) -> dict[str, str]:
    """Maps each parameter that the instance's class declares to its annotation, as text."""
    return _declared_by(instance.__class__)


@functools.cache
def _declared_by(cls: type) -> dict[str, str]:
    kinds: dict[str, str] = {}
    constants = set()
    for base in reversed(cls.__mro__[:-1]):
        for name, annotation in inspect.get_annotations(base).items():
            kind = annotation.__name__ if isinstance(annotation, type) else str(annotation)
            if "ClassVar" in kind:
                constants.add(name)
            elif hasattr(cls, name):
                kinds[name] = kind if kinds.get(name) != f"{kind} | None" else kinds[name]  # None keeps its meaning.
        for name, value in vars(base).items():
            if isinstance(value, bool | int | float | str):
                kinds.setdefault(name, _kind_of(value))
    return {
        name: kind
        for name, kind in kinds.items()
        if not (name in constants or name.startswith("_") or name.isupper())
        and not isinstance(getattr(cls, name), property)
    }


@functools.cache
def _unset(cls: Any) -> set[str]:
    """Returns the optional parameters that only their first class mentions."""
    return {name for name in cls._optional if sum(name in vars(base) for base in cls.__mro__) == 1}


def _attributes(instance: Parameters) -> dict[str, Any]:
    values = {
        name: getattr(instance, name) for name in _declared(instance) if name not in _unset(cast(Any, type(instance)))
    }
    values.update(sorted(vars(instance).items(), key=lambda item: item[0]))
    values.pop(LABEL, None)
    if values.pop(_LEAVES, None) is None:
        for name, kind in _declared(instance).items():
            if kind.startswith("float") and type(values.get(name)) is int:
                values[name] = float(values[name])
    return values


def _is_leaf(value: Any) -> bool:
    if isinstance(value, Parameters):
        return True
    parts = jax.tree.leaves(value)
    real = [isinstance(part, float | np.floating | np.ndarray | jax.Array) for part in parts]
    return any(real) and all(is_real or isinstance(p, int) for is_real, p in zip(real, parts, strict=True))


class _Static:
    """Wraps a static attribute so that lists and dictionaries can be part of a pytree's structure."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, _Static) and type(self.value) is type(other.value)
        return is_alike and (self.value is other.value or self.value == other.value)  # type: ignore[attr-defined]


def _flatten(instance: Parameters) -> tuple[list[tuple[Any, Any]], Any]:
    values = _attributes(instance)
    # JAX rebuilds pytrees around placeholders, so a rebuilt object remembers which names were leaves.
    known = getattr(instance, _LEAVES, ())
    off = [name for name, value in values.items() if type(value) is float and value == instance._optional.get(name)]
    leaves = tuple(name for name, value in values.items() if name in known or (_is_leaf(value) and name not in off))
    static = tuple((name, _Static(value)) for name, value in values.items() if name not in leaves)
    return [(jax.tree_util.GetAttrKey(name), values[name]) for name in leaves], (leaves, static)


def _unflatten(cls: type, structure: Any, children: Any) -> Parameters:
    leaves, static = structure
    instance: Parameters = object.__new__(cls)
    vars(instance).update({name: wrapped.value for name, wrapped in static})
    vars(instance).update(zip(leaves, children, strict=True))
    vars(instance)[_LEAVES] = leaves
    return instance
