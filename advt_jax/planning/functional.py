"""The pure functions under `Agent` and `evaluate`. They can be used under `jit`, `vmap` and `scan`."""

import contextlib
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from advt_jax.belief import bootstrap
from advt_jax.belief.derivatives import Cloud
from advt_jax.belief.filter import Belief, UpdateInfo, belief_of, initial_belief, needs_rebuild, rebuild_if_thin
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.particles import count, take
from advt_jax.errors import AdvtWarning, InputError
from advt_jax.model import calls
from advt_jax.model.observations import conform, own_shapes
from advt_jax.model.problem import Problem, State
from advt_jax.planning import inputs, step
from advt_jax.planning.derivatives import for_a_search, with_derivatives
from advt_jax.planning.preflight import preflight
from advt_jax.search.contract import Memory, PlanInfo, Planner
from advt_jax.search.engine import Event, engine
from advt_jax.search.tree_solver import TreeSolver
from advt_jax.xla.compiling import compiled, is_traced, repeatable
from advt_jax.xla.devices import backend, is_serial, settings_for
from advt_jax.xla.kernel import marking


class PlannerState(NamedTuple):
    """All that a planner knows. It never holds the true state."""

    belief: Belief
    tree: Memory  # Or whatever else the planner remembers.
    step: Array
    log_weights: Array  # Of the particles. They are all 0, and only carry derivatives from one update to the next.


def init(
    problem: Problem,
    solver: Planner,
    key: Array,
    *,
    particles: State = None,
    known: Any = None,
    observation: Any = None,
) -> PlannerState:
    """Returns the planner's state at the start of an episode. The keywords are as in `Agent.reset`."""
    preflight(problem, solver)
    if particles is not None and known is not None:
        raise InputError("give init particles or what is known, not both")
    if observation is not None:
        inputs.require_start_reading(problem)
        _check_reading(problem, observation)
    if known is not None and not is_traced(known):
        known = inputs.as_known(problem, known)
    if particles is not None and not is_traced(particles):
        particles = inputs.as_states(problem, particles)
        if not is_traced(problem) and _all_terminal(problem, particles):
            raise InputError("every one of the particles is terminal, so there is nothing to plan")
    with _on_its_device(solver, (problem, solver, key, particles, known, observation)):
        return _init(problem, solver, key, particles, known, observation)


def plan(problem: Problem, solver: Planner, state: PlannerState, key: Array) -> tuple[Array, PlannerState, PlanInfo]:
    """Searches for the solver's budget. Returns the best action, the state with its grown tree, and a `PlanInfo`."""
    arguments = problem, solver, state, key
    if isinstance(solver, TreeSolver) and is_traced(arguments):
        arguments = for_a_search(arguments)
    with _on_its_device(solver, arguments):
        if not is_serial(solver.batching) or not engine(solver).uses_kernel:
            return _traced_plan(*arguments)
        # XLA may refuse the CPU's fast path. Compiling the search by itself finds that out, also within a user's `jit`.
        program = compiled(_plan, *arguments)
        if not is_traced(arguments):
            return program(*arguments)
        program.wait()
        with marking(program.marked):
            return _traced_plan(*arguments)


def update(
    problem: Problem, solver: Planner, state: PlannerState, key: Array, action: ArrayLike, observation: Any
) -> tuple[PlannerState, UpdateInfo]:
    """Takes in a real step after which the episode goes on. Returns the new state and an `UpdateInfo`.

    The action need not be the planned one, and the observation is None if no reading came.
    """
    _check_reading(problem, observation)
    arguments = problem, solver, state, key, action, observation
    with _on_its_device(solver, arguments):
        return _update(*arguments)


def _check_reading(problem: Problem, observation: Any) -> None:
    """Refuses what an `Agent` would, if the reading is at hand."""
    if observation is not None and not is_traced(observation):
        inputs.as_observation(own_shapes(problem), observation)


def _all_terminal(problem: Problem, states: State) -> bool:
    with jax.core.eval_context():
        return bool(jax.vmap(calls.terminal, (None, 0))(problem, states).all())


def _on_its_device(solver: Planner, arguments: Any) -> contextlib.AbstractContextManager[None]:
    """A sequential solver moves to the host's CPU, unless it is being traced into a program for another device."""
    if not engine(solver).uses_kernel or backend() == "cpu":
        return contextlib.nullcontext()
    if not is_traced(arguments):
        return settings_for(is_sequential=True).applied()
    if jax.default_device.value is None:
        warnings.warn(
            f"{solver.name} runs its simulations one after another, which is likely slower on this "
            f"{backend().upper()} than on a CPU; use advt-wide, or call your program under jax.default_device('cpu')",
            AdvtWarning,
            stacklevel=3,
        )
    return contextlib.nullcontext()


@repeatable
def _update(
    problem: Problem, solver: Planner, state: PlannerState, key: Array, action: ArrayLike, observation: Any
) -> tuple[PlannerState, UpdateInfo]:
    use, event = (Counted.ACTION_ONLY, Event.BLIND_STEP) if observation is None else (Counted.WHOLE, Event.STEP)
    seen = jnp.zeros_like(calls.shapes(problem)[1]) if observation is None else conform(problem, observation)
    action = problem.action_space.clip(action)
    state, info = _observed(problem, solver, state, key, Record(action, seen, None, jnp.int32(use)))
    inputs = problem, solver, state.tree, event, action, seen
    memory = step.follow(*(jax.lax.stop_gradient(inputs) if isinstance(solver, TreeSolver) else inputs))
    return state._replace(tree=memory, step=state.step + 1), info


def _observed(
    problem: Problem, solver: Planner, state: PlannerState, key: Array, record: Record
) -> tuple[PlannerState, UpdateInfo]:
    """Returns the state with its belief updated, and rebuilt if need be."""
    model, belief, real, threshold = jax.lax.stop_gradient((problem, state.belief, record, solver.refresh_below))
    belief, _, info = step.observe(model, belief, key, real.action, real.observation, real.use, threshold)
    rebuilt = needs_rebuild(info)
    belief, info = rebuild_if_thin(model, belief, key, info)
    before = Cloud(state.belief.particles, state.log_weights)
    particles, log_weights = with_derivatives(belief.particles, problem, key, before, record, rebuilt)
    return state._replace(belief=belief._replace(particles=particles), log_weights=log_weights), info


@repeatable
def _init(
    problem: Problem, solver: Planner, key: Array, particles: State, known: Any, observation: Any
) -> PlannerState:
    if particles is None:
        belief = initial_belief(problem, key, solver.particles, known)
    else:
        states = jax.tree.map(lambda leaf, given: jnp.asarray(given, leaf.dtype), calls.shapes(problem)[0], particles)
        order_key, draw_key = jax.random.split(key)
        states = take(states, jax.random.permutation(order_key, count(states)))
        states = bootstrap.resample(draw_key, states, bootstrap.start_weights(problem, states), solver.particles)
        belief = belief_of(problem, states, solver.particles)
    memory, blank = jax.tree.map(jnp.zeros_like, (engine(solver).memory(problem), calls.shapes(problem)[1]))
    memory = step.follow(problem, solver, memory, Event.RESET, problem.action_space.low, blank)
    state = PlannerState(belief, memory, jnp.int32(0), jnp.zeros(solver.particles))
    if observation is None:
        return state
    record = Record(
        jnp.asarray(problem.action_space.rest), conform(problem, observation), None, jnp.int32(Counted.START)
    )
    return _observed(problem, solver, state, jax.random.fold_in(key, 1), record)[0]


def _plan(problem: Problem, solver: Planner, state: PlannerState, key: Array) -> tuple[Array, PlannerState, PlanInfo]:
    particles, spending = state.belief.particles, state.belief.spending
    action, memory, info = step.decide(problem, solver, state.tree, particles, spending, state.step, key)
    return action, state._replace(tree=memory), info


_traced_plan = repeatable(_plan)
