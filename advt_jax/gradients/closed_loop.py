"""One episode of a user's policy, in which everything can be differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, derivatives
from advt_jax.belief.derivatives import Cloud
from advt_jax.belief.history import Counted, Record
from advt_jax.errors import InputError
from advt_jax.model import calls
from advt_jax.model.observations import unpack
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import select


class _Moment(NamedTuple):
    state: State
    ended: Array
    observation: Array
    cloud: Cloud | None
    memory: Any


@dataclasses.dataclass(frozen=True)
class ClosedLoop:
    """`expected_return` describes the attributes. A belief starts from the `particles`."""

    problem: Problem
    particles: State
    policy: Callable[..., Any]
    steps: int
    memory: Any
    belief: int | None

    def play(self, key: Array, state: State) -> tuple[Array, Array]:
        """Returns the rewards with the last state's value, and the log-probability of each discrete reading."""
        problem, keys = self.problem, jax.random.split(key, (self.steps + 1, 2))
        start = self._first(keys[0, 1], state)
        end, played = jax.lax.scan(self._step, start, (jnp.arange(self.steps), keys[1:]))
        rewards, scores = played
        value = calls.heuristic(problem, keys[0, 0], end.state) if defines(problem, "heuristic") else 0
        return jnp.append(rewards, jnp.where(end.ended, 0, value)), scores

    def _first(self, key: Array, state: State) -> _Moment:
        problem, rest, cloud = self.problem, jnp.asarray(self.problem.action_space.rest), None
        seen = jnp.zeros_like(calls.shapes(problem)[1])
        if self.belief is not None:
            draw_key, weights = jax.random.fold_in(key, 1), bootstrap.start_weights(problem, self.particles)
            cloud = Cloud(bootstrap.resample(draw_key, self.particles, weights, self.belief), jnp.zeros(self.belief))
            if defines(problem, "known_at_start"):
                cloud = Cloud.first(problem, draw_key, self.belief, calls.known_at_start(problem, state)).resampled(key)
        if problem.observes_start:
            seen = calls.observe(problem, key, state, rest, state)
            record = Record(rest, seen, None, jnp.int32(Counted.START))
            cloud = cloud and derivatives.update(problem, jax.random.fold_in(key, 2), cloud, record)
        return _Moment(state, calls.terminal(problem, state), seen, cloud, jax.tree.map(calls.strong, self.memory))

    def _step(self, before: _Moment, inputs: tuple[Array, Array]) -> tuple[_Moment, tuple[Array, Array]]:
        problem, (number, keys) = self.problem, inputs
        action, memory = self._act(number, before)
        outcome = calls.step(problem, keys[0], before.state, action)
        step, ended = (before.state, action, outcome.state), before.ended | outcome.terminal
        seen = calls.observe(problem, keys[1], *step)
        use = jnp.where(calls.allowed(problem, before.state, action), Counted.WHOLE, Counted.REFUSAL)
        record = Record(action, seen, None, use)
        cloud = before.cloud and derivatives.update(problem, jax.random.fold_in(keys[1], 1), before.cloud, record)
        # A discrete reading has no derivative along the path, so only its score can tell what looking is worth.
        remembers, score = self.memory is not None or self.belief is not None, jnp.zeros(())
        if remembers and defines(problem, "log_likelihood") and not calls.is_continuous(seen):
            score = jnp.where(before.ended, 0, calls.log_likelihood(problem, seen, *step))
        state, cloud = select(ended, (before.state, before.cloud), (outcome.state, cloud))
        return _Moment(state, ended, seen, cloud, memory), (jnp.where(before.ended, 0, outcome.reward), score)

    def _act(self, number: Array, now: _Moment) -> tuple[Array, Any]:
        seen = unpack(self.problem, now.observation) if now.cloud is None else derivatives.transported(*now.cloud)
        if self.memory is None:
            return self.problem.action_space.clip(self.policy(number, seen)), None
        result = self.policy(number, seen, now.memory)
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("a policy with a memory must return an action and the next memory")
        return self.problem.action_space.clip(result[0]), jax.tree.map(calls.strong, result[1])
