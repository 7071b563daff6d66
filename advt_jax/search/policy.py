"""A baseline that doesn't search: a plain function of the belief."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.errors import InputError, first_line
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.contract import Memory, PlanInfo, Planner, Situation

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

    @property
    def budget(self) -> int:
        return 0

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
        state = calls.shapes(problem)[0]
        particles = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self.particles, *leaf.shape), leaf.dtype), state)
        if self._function is None:
            return {}
        return {
            "policy": (lambda policy, *inputs: policy._function(*inputs), self, calls.key_shape(problem), particles)
        }

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        space, key = problem.action_space, calls.model_key(problem, situation.key)

        def propose(loop: tuple[Any, ...]) -> tuple[Array, Array, Array]:
            draw_key = jax.random.fold_in(key, loop[0])
            action = self._function(draw_key, situation.particles) if self._function else space.sample(draw_key)
            action = jnp.asarray(action, float).reshape(space.size)
            return loop[0] + 1, action, calls.all_allow(problem, situation.particles, space.clip(action))

        tries = RANDOM_TRIES if self._function is None and defines(problem, "allowed") else 1
        found = propose((jnp.int32(0),))
        if tries > 1:
            found = jax.lax.while_loop(lambda loop: ~loop[2] & (loop[0] < tries), propose, found)
        _, action, allowed = found
        fault = jnp.where(calls.is_finite(action), Fault.NO_ACTION.unless(allowed), jnp.int32(Fault.POLICY))
        zero = jnp.int32(0)
        info = PlanInfo(jnp.asarray(jnp.nan), zero, zero, zero, jnp.bool_(False), fault, action)
        return space.clip(jnp.nan_to_num(action)), memory, info
