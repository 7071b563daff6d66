"""A baseline that doesn't search: a plain function of the belief."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.errors import InputError, first_line
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.contract import Memory, Planner, Situation

RANDOM_TRIES = 1024


class Policy(Planner):
    """Plays `function(key, particles)`, or uniformly random actions. It goes wherever a solver goes.

    The function is pure JAX, and is given the belief as equally weighted states, stacked. Its action is clipped to
    the space.

    >>> Policy(lambda key, particles: -particles.mean(axis=0), name="homing").name
    'homing'
    """

    def __init__(self, function: Callable[[Array, State], Any] | None = None, **parameters: Any) -> None:
        if function is not None and not callable(function):
            raise InputError(f"a policy is a function of a key and the particles, not {function!r}")
        self._function = function
        name = "random" if function is None else getattr(function, "__name__", "policy").strip("<>")
        super().__init__(**{"name": name} | parameters)

    def check(self, problem: Problem) -> None:
        for function, *arguments in self.users_code(problem).values():
            try:
                shape = jax.eval_shape(
                    lambda *inputs, function=function: jnp.asarray(function(*inputs)), *arguments
                ).shape
            except Exception as error:
                raise InputError(f"the policy {self.name} can't be traced: {first_line(error)}") from error
            if shape != (size := problem.action_space.size,) and (shape, size) != ((), 1):
                raise InputError(f"the policy {self.name} must return one action, of shape ({size},), not {shape}")

    def users_code(self, problem: Problem) -> dict[str, tuple[Any, ...]]:
        """Returns the user's function, with arguments to trace it on."""
        particles = calls.as_belief(calls.shapes(problem)[0], self.particles)
        if self._function is None:
            return {}
        return {
            "policy": (lambda policy, *inputs: policy._function(*inputs), self, calls.key_shape(problem), particles)
        }

    def act(self, problem: Problem, memory: Memory, situation: Situation) -> tuple[Array, Memory]:
        first_key = jax.random.fold_in(situation.key, 0)
        if self._function is not None:
            return self._function(first_key, situation.particles), memory
        space = problem.action_space

        def is_forbidden(loop: tuple[Array, Array]) -> Array:
            tries, action = loop
            return (tries < RANDOM_TRIES) & ~calls.all_allow(problem, situation.particles, action)

        def draw_again(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            tries = loop[0]
            return tries + 1, space.sample(jax.random.fold_in(situation.key, tries))

        action = space.sample(first_key)
        if defines(problem, "allowed"):
            action = jax.lax.while_loop(is_forbidden, draw_again, (jnp.int32(1), action))[1]
        return action, memory
