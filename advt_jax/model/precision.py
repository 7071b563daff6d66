"""Finds entries of the state that are too large for their floating-point type to hold a step."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem, State

COARSEST = 0.02
"""The greatest spacing of an entry's values that passes, as a share of its typical step."""


def swallowed_steps(problem: Problem, keys: Array, states: State, actions: Array, moved: State) -> Iterator[str]:
    """A step is measured as it comes out and by its derivative, which rounding doesn't swallow."""

    def push(key: Array, state: State, action: Array) -> State:
        reach = jnp.asarray(problem.action_space.width / 4, action.dtype) * jax.random.rademacher(key, action.shape)
        return jax.jvp(lambda action: calls.transition(problem, key, state, action), (action,), (reach,))[1]

    try:
        pushes = jax.jit(jax.vmap(push))(keys, states, actions)
    except Exception:  # The check of gradients reports it.
        pushes = jax.tree.map(jnp.zeros_like, moved)
    for (path, before), after, pushed in zip(
        jax.tree.leaves_with_path(states), *map(jax.tree.leaves, (moved, pushes)), strict=True
    ):
        if not calls.is_continuous(after) or not after.size:
            continue
        old, new, slope = (np.asarray(values, float).reshape(len(after), -1) for values in (before, after, pushed))
        step = np.maximum(np.abs(new - old).max(axis=0), np.median(np.abs(np.nan_to_num(slope)), axis=0))
        size = np.median(np.abs(new), axis=0)
        spacing = size * float(jnp.finfo(after.dtype).eps)
        for entry in np.flatnonzero((step > 0) & (spacing > COARSEST * step))[:1]:
            yield (
                f"{after.dtype} lacks the precision for state{jax.tree_util.keystr(path)}, entry {entry}: near "
                f"{size[entry]:.3g} its values lie about {spacing[entry]:.2g} apart, and its steps of up to "
                f"{step[entry]:.2g} are rounded or lost; measure it from a nearby origin, or set JAX_ENABLE_X64=1"
            )
