"""The compiled programs of an agent, and the parameters that they take."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import particles
from advt_jax.belief.filter import Belief, UpdateInfo, belief_of, initial_belief
from advt_jax.errors import AdvtWarning, InputError
from advt_jax.model import calls, observations
from advt_jax.model.problem import Problem, State
from advt_jax.planning import episode, step
from advt_jax.planning.episode import Request, StepKeys
from advt_jax.planning.preflight import preflight
from advt_jax.search.contract import Planner
from advt_jax.search.engine import Event, engine
from advt_jax.search.tree_solver import open_ended
from advt_jax.xla.compiling import Compiled, Packed, abstract, compiled, on_host, zeros
from advt_jax.xla.devices import settings_for, usable_cores
from advt_jax.xla.kernel import cold_kernel
from advt_jax.xla.leaves import real_leaves


class AgentPrograms:
    """Pairs that differ only in real-valued parameters share their programs. Each compiles when first started."""

    def __init__(self, problem: Problem, solver: Planner) -> None:
        preflight(problem, solver)
        self.problem, self.settings = problem, settings_for(engine(solver).uses_kernel)
        self.refresh_below = np.asarray(solver.refresh_below, problem.action_space.low.dtype)
        with self.settings.applied():
            self.solver = open_ended(solver, problem)
            self._define()

    def _define(self) -> None:
        self.pair, self.model = self.put((Packed.of((self.problem, self.solver)), Packed.of(self.problem)))
        problem, solver, step_keys = abstract((self.problem, self.solver, StepKeys.of(0, 0, 0)))
        self.memory, self.own_observation = engine(solver).memory(problem), observations.own_shapes(problem)
        self.action, self.observation = problem.action_space.low, zeros(calls.shapes(problem)[1])
        self.belief = belief = initial_belief.eval_shape(
            problem, jax.eval_shape(_belief_key, step_keys), solver.particles
        )
        self.size = np.empty((solver.particles, 0), bool)  # Tells a program the count by its shape.
        request = Request(np.int32(Event.RESET), self.action, self.observation, np.zeros(2, np.int32))
        info = UpdateInfo(*np.zeros(3, np.int32))
        self.follow = compiled(episode.follow, self.memory, self.pair, request._replace(span=None), donated=(0,))
        inputs = self.memory, self.pair, belief.particles, step_keys, request, belief.spending
        self.decide = compiled(episode.decide, *inputs, donated=(0,))
        self.filter = compiled(
            _filter, belief, self.model, self.refresh_below, step_keys, self.action, self.observation, np.int32(0)
        )
        self.rebuild = compiled(episode.rebuild, belief, self.model, step_keys, info, donated=(0,))
        self.adopt = compiled(_adopt, self.model, belief.particles)

    def put(self, arrays: Any) -> Any:
        """Copies arrays to the device that the programs run on."""
        with self.settings.applied():
            return jax.device_put(on_host(arrays))

    def under_current_settings(self) -> "AgentPrograms":
        """These, or others if JAX's settings have changed since. A belief can't change its floats' width."""
        now = settings_for(engine(self.solver).uses_kernel)
        if now == self.settings or now.enable_x64 != self.settings.enable_x64:
            return self
        return AgentPrograms(self.problem, self.solver)

    def start(self, known: Any) -> None:
        """Sets the programs of a first step compiling, so that no core idles while the others are traced.

        A kernel is the slowest, and compiles on one core, so it goes first. Any other search is slow to trace and then
        takes every core, so it goes last.
        """
        programs = self.decide, self.begin(known), self.filter
        for program in programs if engine(self.solver).uses_kernel else reversed(programs):
            program.start()
        if engine(self.solver).uses_kernel and usable_cores() > 1:
            self.rebuild.start()

    def begin(self, known: Any) -> Compiled:
        with self.settings.applied():
            return compiled(_begin, self.size, self.model, StepKeys.of(0, 0, 0), known)

    def belief_from(self, states: State, draw_keys: Callable[[], StepKeys]) -> Belief:
        """Leaves out terminal states, and repeats or thins the others to the solver's count."""
        count, wanted = particles.count(states), self.solver.particles

        def adopt(rows: np.ndarray) -> Any:
            return self.adopt(self.model, jax.tree.map(lambda leaf: leaf[rows], states))

        chunks = np.resize(np.arange(count), (-(-count // wanted), wanted))
        rows = np.flatnonzero(~np.concatenate([adopt(rows)[1] for rows in chunks])[:count])
        if not rows.size:
            raise InputError("every one of the particles is terminal, so there is nothing to plan")
        if rows.size < count:
            warnings.warn(
                f"{count - rows.size} of the particles are terminal, and are left out", AdvtWarning, stacklevel=3
            )
        # The filter takes neighbours for relatives. So equal states go side by side, and otherwise none do.
        flat = np.hstack([leaf[rows].reshape(len(rows), -1).astype(float) for leaf in real_leaves(states) if leaf.size])
        groups = np.unique(flat, axis=0, return_inverse=True)[1].ravel()
        rows = rows[np.argsort(np.random.default_rng(draw_keys().words).permutation(len(rows))[groups])]
        belief: Belief = adopt(rows[((np.arange(wanted) + 0.5) * len(rows) / wanted).astype(int)])[0]
        return belief


def _belief_key(step_keys: StepKeys) -> Array:
    return step_keys.key(episode.BELIEF)


def _begin(size: Array, model: Packed, step_keys: StepKeys, known: Any) -> tuple[Belief, Array]:
    """Returns the first belief, and whether it can be planned from."""

    def draw(problem: Problem, step_keys: StepKeys, known: Any) -> tuple[Belief, Array]:
        belief = initial_belief(problem, _belief_key(step_keys), len(size), known)
        first = particles.take(belief.particles, 0)
        return belief, calls.is_finite(first) & ~calls.terminal(problem, first)

    return cold_kernel(draw, model.open(), step_keys, known)


def _adopt(model: Packed, states: State) -> tuple[Belief, Array]:
    """A belief of these very states, and which of them are terminal."""
    problem = model.open()
    ended = jax.vmap(lambda state: calls.terminal(problem, state))(states)
    return belief_of(problem, jax.tree.map(jnp.copy, states), particles.count(states)), ended


def _filter(
    belief: Belief,
    model: Packed,
    refresh_below: Array,
    step_keys: StepKeys,
    action: Array,
    observation: Array,
    use: Array,
) -> tuple[Belief, tuple[Array, UpdateInfo]]:
    key = step_keys.key(episode.FILTER)
    belief, action, info = step.observe(model.open(), belief, key, action, observation, use, refresh_below)
    return belief, (action, info)
