"""Action spaces. An action is a flat float array, and each entry is a range, an angle or a choice."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from advt_jax.errors import InputError
from advt_jax.model.parameters import MOST_COUNT

Distance = Callable[[Array, Array], Array]

MOST_COMPARED = 64
"""Beyond so many options, the nearest is found by bisection."""
HEADROOM = 2**16
"""How far below the greatest float a bound must stay, since the search adds up many actions and their moves."""


@dataclasses.dataclass(frozen=True)
class Axis:
    """One entry of an action: a range, a range that wraps, or one of some `options`."""

    low: float
    high: float
    wraps: bool = False
    options: tuple[float, ...] = ()

    @property
    def continuous(self) -> bool:
        return not self.options and self.high > self.low


@dataclasses.dataclass(frozen=True)
class Space:
    """Base of all action spaces.

    Distances are Euclidean after each range is scaled to length 1, so that units don't matter. Choices
    take no part in them: the search keeps a separate partition for each combination of choices.
    """

    axes: tuple[Axis, ...]
    metrics: tuple[tuple[int, int, Distance], ...] = ()
    """The user's own distances, each with the start and end of the entries that it measures."""

    @property
    def size(self) -> int:
        """Returns the number of entries in an action."""
        return len(self.axes)

    @property
    def low(self) -> np.ndarray:
        """Returns the least value of each entry."""
        return np.array([axis.low for axis in self.axes], jnp.result_type(float))

    @property
    def high(self) -> np.ndarray:
        """Returns the greatest value of each entry."""
        return np.array([axis.high for axis in self.axes], jnp.result_type(float))

    @property
    def wraps(self) -> np.ndarray:
        """Tells for each entry whether it is an angle."""
        return np.array([axis.wraps for axis in self.axes])

    @property
    def continuous(self) -> np.ndarray:
        """Tells for each entry whether it is a real number, and not a choice."""
        return np.array([axis.continuous for axis in self.axes])

    @property
    def width(self) -> np.ndarray:
        """Returns the length of each continuous range, and 0 for the other entries."""
        return (self.high - self.low) * self.continuous

    @property
    def scale(self) -> np.ndarray:
        """Returns the reciprocal of `width`, and 0 where that is 0."""
        return self.continuous / np.where(self.continuous, self.width, 1)

    @property
    def choice_count(self) -> int:
        """Returns how many combinations of choices there are."""
        return math.prod(len(axis.options) for axis in self.axes if axis.options)

    @property
    def rest(self) -> np.ndarray:
        """Returns the action that is nearest to zero."""
        nearest = [
            min(axis.options, key=abs) if axis.options else np.clip(0, axis.low, axis.high) for axis in self.axes
        ]
        return np.array(nearest, jnp.result_type(float))

    @functools.cached_property
    def diameter(self) -> float:
        """Returns the greatest distance between two actions; for a user's metric, among 4,096 sampled pairs."""
        if not self.metrics:
            return float(np.sqrt(np.sum(np.where(self.wraps, 0.25, 1.0) * self.continuous)))
        draws = np.random.default_rng(0).random((2, 4096, self.size))
        draws[0, :1024] = draws[0, :1024].round()  # Opposite corners are far apart in most metrics.
        draws[1, :1024] = 1 - draws[0, :1024]
        with jax.ensure_compile_time_eval():
            diameter = float(jnp.max(jax.vmap(self.distance)(*jnp.asarray(self.low + draws * self.width))))
        if not 0 < diameter < math.inf:
            raise InputError(f"the action space's metric must give finite, positive values, not {diameter}")
        return diameter

    def sample(self, key: Array) -> Array:
        """Draws an action uniformly."""
        draws = jax.random.uniform(key, (self.size,))
        action = jnp.minimum(self.low + draws * self.width, self.high)
        for index, axis in self._choices():
            action = _choose(action, index, axis, (draws[index] * len(axis.options)).astype(jnp.int32))
        return action

    def clip(self, action: ArrayLike) -> Array:
        """Returns the nearest action of the space. An action of the space comes back unchanged."""
        action = jnp.asarray(action, float)
        if self.wraps.any():
            turns = jnp.floor((action - self.low) * self.scale) * self.wraps
            action = action - turns * self.width
        action = jnp.clip(action, self.low, self.high)
        for index, axis in self._choices():
            action = _choose(action, index, axis, _nearest_option(action[index], axis))
        return action

    def contains(self, action: ArrayLike) -> Array:
        """Tells whether `action` belongs to the space."""
        action = jnp.asarray(action, float)
        inside = jnp.all((action >= self.low) & (action <= self.high))
        for index, axis in self._choices():
            inside &= jnp.any(action[index] == jnp.array(axis.options))
        return inside

    def nearly_contains(self, action: np.ndarray) -> bool:
        """Tells whether a NumPy action belongs to the space, but for rounding or an angle's further turns."""
        slack = 1e-6 * np.maximum(np.abs(self.low), np.abs(self.high))
        inside = self.wraps | ((action >= self.low - slack) & (action <= self.high + slack))
        chosen = (
            np.abs(np.array(axis.options) - action[index]).min() <= slack[index] for index, axis in self._choices()
        )
        return bool(inside.all() and all(chosen))

    def offset(self, start: Array, end: Array) -> Array:
        """Returns the shortest move from `start` to `end` along the continuous entries."""
        move = (end - start) * self.continuous
        if self.wraps.any():
            move -= jnp.round(move * self.scale) * self.wraps * self.width
        return move

    def distance(self, first: Array, second: Array) -> Array:
        """Returns the distance between two actions that make the same choices."""
        plain = np.ones(self.size, bool)
        squared = jnp.zeros(())
        for start, end, distance in self.metrics:
            plain[start:end] = False
            squared += distance(first[start:end], second[start:end]) ** 2
        return jnp.sqrt(squared + jnp.sum((self.offset(first, second) * self.scale * plain) ** 2))

    def same_choices(self, first: Array, second: Array) -> Array:
        """Tells whether two actions make the same choices."""
        return jnp.all((first == second) | self.continuous)

    def next_choices(self, action: Array, previous: Array) -> Array:
        """Gives `action` the combination of choices that follows that of `previous`, in a cycle."""
        carry = jnp.int32(1)
        for index, axis in self._choices():
            carry, option = jnp.divmod(_nearest_option(previous[index], axis) + carry, len(axis.options))
            action = _choose(action, index, axis, option)
        return action

    def _choices(self) -> list[tuple[int, Axis]]:
        return [(index, axis) for index, axis in enumerate(self.axes) if axis.options]


class Box(Space):
    """Actions with each entry between its bounds.

    >>> Box([-1.0, 0.0], [1.0, 5.0]).clip([3.0, 2.0]).tolist()
    [1.0, 2.0]
    """

    def __init__(self, low: ArrayLike | Sequence[float], high: ArrayLike | Sequence[float]) -> None:
        lows, highs = _numbers("bounds", low), _numbers("bounds", high)
        if len(lows) != len(highs) and np.ndim(low) > 0 and np.ndim(high) > 0:
            raise InputError(f"a box needs as many lower bounds as upper ones, not {low} and {high}")
        axes = tuple(Axis(float(a), float(b)) for a, b in zip(*np.broadcast_arrays(lows, highs), strict=True))
        for index, axis in enumerate(axes):
            if axis.low > axis.high:
                raise InputError(f"the bounds of entry {index} are reversed: {axis.low:g} > {axis.high:g}")
        super().__init__(axes)


class Angle(Space):
    """An action of this space is one entry from `low` to `high`, where it wraps around."""

    def __init__(self, low: float = 0.0, high: float = 2 * math.pi) -> None:
        low, high = (float(bound) for bound in _numbers("bounds", [low, high]))
        if low >= high:
            raise InputError(f"the bounds of an angle are reversed or equal: {low:g} and {high:g}")
        super().__init__((Axis(low, high, wraps=True),))


class Choice(Space):
    """An action of this space is one of the given values or, given a count n, one of 0 to n − 1."""

    def __init__(self, options: int | Sequence[float]) -> None:
        if isinstance(options, int | np.integer) and options > MOST_COUNT:
            raise InputError(f"a choice may have at most {MOST_COUNT:,} options; use a Box, and round its action")
        listed = range(options) if isinstance(options, int | np.integer) else options
        values = tuple(np.unique(_numbers("options", listed)).tolist())
        super().__init__((Axis(values[0], values[-1], options=values),))


class Product(Space):
    """An action of this space has the entries of several spaces, one after another."""

    def __init__(self, *spaces: Space) -> None:
        if not spaces or not all(isinstance(space, Space) for space in spaces):
            raise InputError("Product takes one or more spaces, as in Product(Angle(), Choice(2))")
        axes: tuple[Axis, ...] = ()
        metrics = []
        for space in spaces:
            metrics += [(start + len(axes), end + len(axes), own) for start, end, own in space.metrics]
            axes += space.axes
        super().__init__(axes, tuple(metrics))


class Metric(Space):
    """This is `space` with your own `distance(first, second)`, which is a JAX function of two actions."""

    def __init__(self, space: Space, distance: Distance) -> None:
        if not isinstance(space, Space) or not callable(distance):
            raise InputError("Metric takes a space and a function of two actions")
        super().__init__(space.axes, ((0, space.size, distance),))


def _numbers(what: str, values: Any) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except OverflowError:
        raise InputError(f"an action space's {what} are too large") from None
    except (TypeError, ValueError):
        raise InputError(f"an action space's {what} must be constant numbers, not parameters or text") from None
    if array.ndim != 1 or array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"an action space's {what} must be a flat list of finite numbers, not {values}")
    if np.abs(array).max() > (most := float(jnp.finfo(jnp.result_type(float)).max) / HEADROOM):
        raise InputError(
            f"an action space's {what} must lie within ±{most:.0e}, or the search's arithmetic overflows, and one is "
            f"{np.abs(array).max():.3g} from 0; an action can't be unbounded, so give the range that is worth searching"
        )
    return array


def _nearest_option(value: Array, axis: Axis) -> Array:
    options = np.array(axis.options)
    borders = (options[1:] + options[:-1]) / 2
    if len(options) > MOST_COMPARED:
        return jnp.searchsorted(borders, value, method="scan_unrolled")
    return jnp.sum(value > borders, dtype=jnp.int32)


def _choose(action: Array, index: int, axis: Axis, option: Array) -> Array:
    value = jnp.array(axis.options)[jnp.minimum(option, len(axis.options) - 1)]
    return jnp.where(np.arange(action.size) == index, value, action)
