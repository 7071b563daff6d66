"""Differentiable returns over a belief's particles, and their optimisation."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from advt_jax.belief.derivatives import require_gradient
from advt_jax.belief.particles import count
from advt_jax.errors import InputError
from advt_jax.gradients.ascent import ascend
from advt_jax.gradients.closed_loop import ClosedLoop
from advt_jax.model import calls, objective
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem, State
from advt_jax.model.signatures import check_signatures

if TYPE_CHECKING:
    from optax import GradientTransformation


class Optimum(NamedTuple):
    """The best point that an optimisation visited, its objective, and the objective at each iteration."""

    best: Any
    value: float
    history: np.ndarray


def expected_return(
    problem: Problem,
    particles: State,
    policy: Callable[..., Any],
    key: Array,
    *,
    steps: int,
    memory: Any = None,
    belief: int | None = None,
) -> Array:
    """Returns the mean discounted return of `policy(step, observation)` from each of the `particles`, for `jax.grad`.

    The policy sees the latest observation, and never the state. At step 0 that is zeros, unless the problem
    `observes_start`. Its actions are clipped to the space. If the problem has a heuristic of its own, that values the
    state after `steps`. A problem with a reward on the belief or a limit on cost is refused.

    With a first `memory`, any pytree, it is `policy(step, observation, memory)`, and returns an action and the next
    memory. With a `belief`, it is given that many equally weighted states in place of the observation.
    """
    if names := objective.extensions(problem):
        raise InputError(f"expected_return counts only rewards of states, so it can't honour {' or '.join(names)}")
    if belief is not None:
        require_gradient(problem)
    particles, belief = (
        jax.tree.map(jnp.asarray, particles),
        None if belief is None else whole_number("belief", belief, 2),
    )
    episodes = ClosedLoop(problem, particles, policy, steps, memory, belief)
    rewards, scores = jax.vmap(episodes.play)(
        jax.random.split(calls.model_key(problem, key), count(particles)), particles
    )
    rewards *= jnp.cumprod(jnp.where(jnp.arange(steps + 1) > 0, problem.discount, 1))
    later = jax.lax.stop_gradient(rewards.sum(axis=1, keepdims=True) - rewards.cumsum(axis=1))[:, :-1]
    by_readings = (scores - jax.lax.stop_gradient(scores)) * (later - later.mean(axis=0))
    return jnp.mean(rewards.sum(axis=1) + by_readings.sum(axis=1))


def optimize_actions(
    problem: Problem,
    particles: State,
    actions: ArrayLike,
    *,
    iterations: int = 200,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
) -> Optimum:
    """Improves a sequence of `actions`, [steps, size], by gradient ascent on `expected_return`.

    The optimiser works in shares of each range. Actions stay in the space, and choices stay as they are.
    """
    check_signatures(problem)
    seed = whole_number("seed", seed, 0, LAST_SEED)
    space, start = problem.action_space, jnp.asarray(actions, float)
    if start.ndim != 2 or start.shape[1] != space.size or not len(start):
        raise InputError(f"actions must have shape (steps, {space.size}), not {start.shape}")
    start = jax.vmap(space.clip)(start)

    def actions_at(shift: Array) -> Array:
        return start + shift * space.width

    def objective(shift: Array, _: Array) -> Array:
        return expected_return(
            problem, particles, lambda step, _: actions_at(shift)[step], jax.random.key(seed), steps=len(start)
        )

    def project(shift: Array) -> Array:
        return (jax.vmap(space.clip)(actions_at(shift)) - start) * space.scale

    optimum = _best(*ascend(objective, jnp.zeros_like(start), iterations, optimizer, 0.03, project))
    return optimum._replace(best=np.asarray(jax.vmap(space.clip)(actions_at(optimum.best))))


def optimize_policy(
    problem: Problem,
    particles: State,
    policy: Callable[..., Any],
    parameters: Any,
    *,
    steps: int,
    memory: Any = None,
    belief: int | None = None,
    iterations: int = 200,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
) -> Optimum:
    """Improves the `parameters`, any pytree, of `policy(parameters, step, observation)` on `expected_return`.

    With a first `memory`, the policy also takes that, and returns an action and the next memory. With a `belief`, it
    is given that many equally weighted states in place of the observation.
    """
    check_signatures(problem)
    steps, seed = whole_number("steps", steps, 1), whole_number("seed", seed, 0, LAST_SEED)

    def value(parameters: Any, key: Array) -> Array:
        fixed = functools.partial(policy, parameters)
        return expected_return(problem, particles, fixed, key, steps=steps, memory=memory, belief=belief)

    def objective(parameters: Any, iteration: Array) -> Array:
        key = jax.random.key(seed)
        if belief is None:
            return value(parameters, key)
        # A filter's gradient is noisy, and only fresh draws average that out. The value stays one that can be compared.
        fresh = value(parameters, jax.random.fold_in(key, iteration))
        return jax.lax.stop_gradient(value(parameters, key) - fresh) + fresh

    return _best(
        *ascend(objective, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters), iterations, optimizer, 0.03)
    )


def _best(points: Any, values: np.ndarray) -> Optimum:
    """Every iteration meets the same noise, so their values can be compared."""
    index = np.argmax(values)
    return Optimum(jax.tree.map(lambda leaf: leaf[index], points), float(values[index]), values)
