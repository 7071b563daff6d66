"""Loops that write to tables without copying them, for one tree or for a batch."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.xla.control import any_lane

T = TypeVar("T")


def while_any(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """A loop that may write to tables. `body` must change nothing in a lane that has finished."""
    return jax.lax.while_loop(lambda carry: any_lane(running(carry)), body, start)


def write_if(flag: Array, write: Callable[[T, Array], T], tables: T) -> T:
    """Returns `write(tables, flag)`, and skips the work if no lane needs it. A branch would copy the tables."""
    return while_any(lambda loop: loop[1], lambda loop: (write(*loop), jnp.bool_(False)), (tables, flag))[0]
