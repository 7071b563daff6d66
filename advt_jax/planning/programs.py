"""Compiles the phases of an episode for the lanes of one device.

A lane runs one episode at a time. A CPU core has a single one. An accelerator has many, which advance in lockstep,
and then every array has a leading axis of lanes and every program also takes the lanes that it is to change.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.planning import episode
from advt_jax.planning.episode import Request, StepKeys
from advt_jax.planning.preflight import Setup
from advt_jax.search.contract import Event
from advt_jax.xla.compiling import Compiled, Packed, abstract, compiled, size_in_bytes, zeros
from advt_jax.xla.devices import placement

REBUILT_SHARE = 1 / 16
"""The share of the lanes whose beliefs one call rebuilds, so that a thin lane doesn't make all the others pay."""


class Programs:
    """The programs for setups of this structure. Each real-valued parameter may vary by lane. Making them compiles."""

    def __init__(self, setup: Setup, lanes: int, device: Any) -> None:
        started = time.perf_counter()
        self.lanes, self.sharding = lanes, placement(device)
        self.rebuilt_lanes = math.ceil(lanes * REBUILT_SHARE)
        problem, solver, truth, step_keys = abstract((*setup, StepKeys.of(0, 0, 0)))
        world, outcome = jax.eval_shape(
            lambda p, w, t: episode.first_world(p, w, solver.particles, t), problem, truth, step_keys
        )
        self.action, self.outcome = problem.action_space.low, zeros(outcome)
        memory, model, models = solver.memory(problem), Packed.of(problem), Packed.of((problem, truth))
        self._carried = self._per_lane((world, memory))

        def program(phase: Callable[..., Any], *arguments: Any, some: int = 0) -> Compiled:
            if lanes == 1:
                return compiled(phase, *arguments, donated=(0,), device=device)
            which = np.zeros(some, np.int32) if some else np.zeros(lanes, bool)
            spread = (_in_some_lanes if some else _in_lockstep)(phase)
            return compiled(spread, *self._per_lane(arguments), which, donated=(0,), device=device)

        request = Request(np.int32(Event.RESET), self.action, outcome.observation)
        pair, belief = Packed.of((problem, solver)), world.belief
        self.decide = program(episode.decide, memory, pair, belief.particles, step_keys, request, belief.spending)
        # The belief's programs don't depend on the search, so solvers share them.
        self.act = program(episode.act, world, models, solver.refresh_below, step_keys, self.action)
        self.begin = program(episode.begin, world, models, step_keys)
        self.rebuild = program(episode.rebuild, world.belief, model, step_keys, outcome.update, some=self.rebuilt_lanes)
        needed = self.decide, self.act, self.begin
        for each in needed:
            each.start()
        waited = sum(each.wait() for each in needed)
        self.compile_seconds = time.perf_counter() - started if waited else 0.0

    def memory_bytes(self) -> int:
        """The most that a step holds on the device, by XLA's own figures. The phases run one after another."""
        arguments, working = zip(*(each.memory_bytes() for each in (self.decide, self.act, self.begin)), strict=True)
        held = max(size_in_bytes(self._carried), *arguments)
        return int(held + max(working))

    def blank(self) -> tuple[episode.World, Any]:
        """New worlds and memories for the programs to carry."""
        return jax.device_put(zeros(self._carried), self.sharding)

    def _per_lane(self, values: Any) -> Any:
        axis = (self.lanes,) if self.lanes > 1 else ()
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*axis, *leaf.shape), leaf.dtype), abstract(values))


@functools.cache
def _in_lockstep(phase: Callable[..., Any]) -> Callable[..., Any]:
    """Every lane runs, and those that are not live keep what they carry."""

    def lane(carried: Any, *inputs: Any) -> Any:
        changed, outputs = phase(carried, *inputs[:-1])
        return jax.tree.map(lambda new, old: jnp.where(inputs[-1], new, old), changed, carried), outputs

    return functools.wraps(phase)(jax.vmap(lane))


@functools.cache
def _in_some_lanes(phase: Callable[..., Any]) -> Callable[..., Any]:
    """Only the listed lanes run, and the outputs are theirs. A lane may be listed twice."""

    def run(carried: Any, *inputs: Any) -> Any:
        listed: Array = inputs[-1]
        changed, outputs = jax.vmap(phase)(*jax.tree.map(lambda leaf: leaf[listed], (carried, *inputs[:-1])))
        return jax.tree.map(lambda old, new: old.at[listed].set(new), carried, changed), outputs

    return functools.wraps(phase)(run)
