"""The gradient of the plans' returns by their actions, and whether a model has one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.open_loop import OpenLoop

SCENARIOS = 8
STEPS_BEFORE_HEURISTIC = 5


def gradient_of(key: Array, loop: OpenLoop, actions: Array, lengths: tuple[int, ...]) -> Array:
    """Returns the gradient of each plan's mean return by its `actions` [size, plans, steps].

    A step of it costs as much as one of all the variations, so it doesn't look far. With a heuristic it is that of the
    first few steps and the value after them. Without one, it is 0 for any plan but the two shortest.
    """
    if loop.leaves is None:
        steps, counted = lengths[:2][-1], np.array(lengths) * (np.arange(len(lengths)) < 2)
    else:
        steps, counted = min(STEPS_BEFORE_HEURISTIC, lengths[0]), np.array(lengths)
    drawn = scenarios.draw_scenarios(key, loop.particles, (1, SCENARIOS))

    def total(actions: Array) -> Array:
        end, played = loop.play(drawn, jnp.moveaxis(actions[..., :steps], -1, 0), is_differentiated=True)
        rewards = jnp.where(np.arange(steps)[:, None, None] < counted[:, None], played.rewards, 0)
        return jnp.sum(objective.utilities(rewards.sum(axis=0) + loop.end_values(drawn[0], end, steps), loop.risk))

    gradient: Array = jax.grad(total)(actions)
    return gradient


def has_gradient(problem: Problem, leaves: Leaves | None) -> bool:
    """Tells whether JAX can differentiate a plan's return, and finds that it depends smoothly on the actions at all.

    Rewards on beliefs have no gradient here, and that of the other rewards would mislead.
    """
    if not problem.action_space.continuous.any() or objective.rewards_beliefs(problem):
        return False
    return jax.eval_shape(_gradient_or_none, problem, leaves) is not None


def _gradient_or_none(problem: Problem, leaves: Leaves | None) -> Array | None:
    key, reached = calls.model_key(problem, jax.random.key(0)), []
    particles = jax.vmap(lambda key: calls.initial_state(problem, key))(key[None])
    loop, drawn = (
        OpenLoop(problem, particles, jnp.int32(2), leaves, None),
        scenarios.draw_scenarios(key, particles, (1, 1)),
    )

    @jax.custom_jvp
    def watched(value: Array) -> Array:
        return value

    @watched.defjvp
    def _(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        reached.append(True)  # JAX skips this rule for a value that no action moves.
        return values[0], tangents[0]

    def total(actions: Array) -> Array:
        end, played = loop.play(drawn, actions)
        return watched(played.rewards.sum() + loop.end_values(drawn[0], end, 2).sum())

    try:
        gradient: Array = jax.grad(total)(jnp.zeros((2, problem.action_space.size, 1)))
    except (ValueError, TypeError, NotImplementedError):  # As for a `while_loop`, or a callback.
        return None
    return gradient if reached else None
