"""Differentiable returns over a belief's particles, and their optimisation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from advt_jax.errors import InputError
from advt_jax.gradients.ascent import ascend
from advt_jax.model import calls, objective
from advt_jax.model.observations import unpack
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem, State, defines
from advt_jax.model.signatures import check_signatures
from advt_jax.xla.control import select

if TYPE_CHECKING:
    from optax import GradientTransformation


class Optimum(NamedTuple):
    """The best point that an optimisation visited, its objective, and the objective at each iteration."""

    best: Any
    value: float
    history: np.ndarray


def expected_return(
    problem: Problem, particles: State, policy: Callable[[Array, Array], Array], key: Array, *, steps: int
) -> Array:
    """The mean discounted return of `policy(step, observation)` from each particle, for `jax.grad`.

    The policy sees the latest observation, and never the state. At step 0 that is zeros, unless the problem
    `observes_start`. Its actions are clipped to the space. If the problem has a heuristic of its own, that values the
    state after `steps`. A problem with a reward on the belief or a limit on cost is refused.
    """
    if names := objective.extensions(problem):
        raise InputError(f"expected_return counts only rewards of states, so it can't honour {' or '.join(names)}")

    def advance(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        state, observation, ended = carry
        step, keys = inputs
        action = problem.action_space.clip(policy(step, unpack(problem, observation)))
        outcome = calls.step(problem, keys[0], state, action)
        observation = calls.observe(problem, keys[1], state, action, outcome.state)
        over = ended | outcome.terminal
        return (select(over, state, outcome.state), observation, over), jnp.where(ended, 0, outcome.reward)

    def episode(key: Array, state: State) -> Array:
        keys = jax.random.split(key, (steps + 1, 2))
        seen = jnp.zeros_like(calls.shapes(problem)[1])
        if problem.observes_start:
            seen = calls.observe(problem, keys[0, 1], state, problem.action_space.rest, state)
        start = state, seen, calls.terminal(problem, state)
        (state, _, ended), rewards = jax.lax.scan(advance, start, (jnp.arange(steps), keys[1:]))
        future = (
            jnp.where(ended, 0, calls.heuristic(problem, keys[0, 0], state)) if defines(problem, "heuristic") else 0
        )
        return jnp.polyval(jnp.append(rewards, future)[::-1], jnp.asarray(problem.discount), unroll=1)

    particles = jax.tree.map(jnp.asarray, particles)
    count = len(jax.tree.leaves(particles)[0])
    return jnp.mean(jax.vmap(episode)(jax.random.split(calls.model_key(problem, key), count), particles))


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
    policy: Callable[[Any, Array, Array], Array],
    parameters: Any,
    *,
    steps: int,
    iterations: int = 200,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
) -> Optimum:
    """Improves the `parameters`, any pytree, of `policy(parameters, step, observation)` on `expected_return`."""
    check_signatures(problem)
    steps, seed = whole_number("steps", steps, 1), whole_number("seed", seed, 0, LAST_SEED)

    def objective(parameters: Any, _: Array) -> Array:
        return expected_return(
            problem, particles, lambda *inputs: policy(parameters, *inputs), jax.random.key(seed), steps=steps
        )

    return _best(
        *ascend(objective, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters), iterations, optimizer, 0.03)
    )


def _best(points: Any, values: np.ndarray) -> Optimum:
    """Every iteration meets the same noise, so their values can be compared."""
    index = np.argmax(values)
    return Optimum(jax.tree.map(lambda leaf: leaf[index], points), float(values[index]), values)
