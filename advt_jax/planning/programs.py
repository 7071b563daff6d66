"""Compiles the phases of an episode for the lanes of one device."""

import concurrent.futures
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import SingleDeviceSharding

from advt_jax.model.problem import Problem
from advt_jax.planning import episode
from advt_jax.planning.episode import Ticket
from advt_jax.planning.preflight import signature
from advt_jax.search.solver import Solver, capacities
from advt_jax.search.tree import empty_tree
from advt_jax.xla.kernel import is_serial


@dataclasses.dataclass(frozen=True)
class Programs:
    """Each program is `(live, carried, *inputs) -> (carried, outputs)`, with a leading axis of lanes.

    It changes `carried` in place, and what it holds or returns for a lane that is not live means nothing.
    """

    begin: Callable[..., Any]
    decide: Callable[..., Any]
    act: Callable[..., Any]
    worlds: Any  # The shapes of what they carry.
    trees: Any
    observations: jax.ShapeDtypeStruct
    sharding: SingleDeviceSharding
    compile_seconds: float


def compile_programs(problem: Problem, solver: Solver, lanes: int, device: Any) -> Programs:
    """Returns the programs for pairs of this structure. Each real-valued parameter varies by lane."""
    started, misses = time.perf_counter(), _lower.cache_info().misses
    sharding = SingleDeviceSharding(device)
    # As the programs see them, without weak types, or the model would be traced twice.
    problem, ticket = jax.tree.unflatten(*signature((problem, Ticket.issue(0, 0, 0))))
    action = jax.ShapeDtypeStruct((problem.action_space.size,), jnp.result_type(float))
    world, event = episode.begin.eval_shape(problem, solver.particles, ticket)
    tree = jax.eval_shape(lambda p: empty_tree(p, *capacities(solver)), problem)
    phases = [
        (_decide, tree, problem, solver, world.belief.particles, ticket, action, event.observation),
        (_act, world, problem, solver.refresh_below, ticket, action),
        (_begin, world, problem, ticket),
    ]
    # The belief's programs don't depend on the search, so solvers share them. XLA compiles outside the GIL.
    with concurrent.futures.ThreadPoolExecutor(len(phases)) as pool:
        pending = [
            pool.submit(_lower(phase, is_serial(solver.batching), lanes, sharding, *signature(arguments)))
            for phase, *arguments in phases
        ]
    decide, act, begin = (program.result() for program in pending)
    worlds, trees, observations = _per_lane((world, tree, event.observation), lanes, sharding)
    seconds = time.perf_counter() - started if _lower.cache_info().misses > misses else 0.0
    return Programs(begin, decide, act, worlds, trees, observations, sharding, seconds)


def _begin(world: episode.World, problem: Problem, ticket: Ticket) -> Any:
    return episode.begin(problem, len(jax.tree.leaves(world.belief.particles)[0]), ticket)


def _decide(tree: Any, problem: Problem, solver: Solver, *inputs: Any) -> Any:
    return episode.decide(problem, solver, tree, *inputs)


def _act(world: episode.World, problem: Problem, refresh_below: float, *inputs: Any) -> Any:
    return episode.act(problem, refresh_below, world, *inputs)


@functools.lru_cache(maxsize=24)
def _lower(
    phase: Callable[..., Any], serial: bool, lanes: int, sharding: SingleDeviceSharding, structure: Any, leaves: Any
) -> Callable[[], Any]:
    """Traces a phase, and returns a function that compiles it on its first call."""
    arguments = _per_lane([jax.ShapeDtypeStruct((), bool), *jax.tree.unflatten(structure, leaves)], lanes, sharding)
    local = functools.partial(_in_turn if serial else _in_lockstep, jax.jit(phase))
    lowered = jax.jit(local, donate_argnums=1, keep_unused=True).lower(*arguments)
    return functools.cache(lowered.compile)


def _in_turn(phase: Callable[..., Any], live: Array, carried: Any, *inputs: Any) -> Any:
    """Runs the live lanes one after another, so that idle ones cost nothing."""

    def lane(values: Any, index: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), values)

    def turn(count: Array, results: Any) -> Any:
        index = order[count]
        result = phase(lane(results[0], index), *lane(inputs, index))
        return jax.tree.map(lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, index, 0), results, result)

    order = jnp.argsort(~live)
    outputs = jax.eval_shape(phase, *lane((carried, *inputs), 0))[1]
    outputs = jax.tree.map(lambda leaf: jnp.zeros((len(live), *leaf.shape), leaf.dtype), outputs)
    return jax.lax.fori_loop(0, jnp.sum(live), turn, (carried, outputs))


def _in_lockstep(phase: Callable[..., Any], live: Array, carried: Any, *inputs: Any) -> Any:
    def lane(live: Array, carried: Any, *inputs: Any) -> Any:
        changed, outputs = phase(carried, *inputs)
        return jax.tree.map(lambda new, old: jnp.where(live, new, old), changed, carried), outputs

    return jax.vmap(lane)(live, carried, *inputs)


def _per_lane(shapes: Any, lanes: int, sharding: SingleDeviceSharding) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape), leaf.dtype, sharding=sharding), shapes)
