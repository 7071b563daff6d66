"""The search of one step: the inner loop of Algorithm 1."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.horizon import steps_to_horizon
from advt_jax.model.observations import discrete_entries
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.contract import PlanInfo, Situation
from advt_jax.search.sequential.action_rules import ActionRule
from advt_jax.search.sequential.ranking import Bound
from advt_jax.search.sequential.reuse import clear, current_node, keep_subtree
from advt_jax.search.sequential.settings import Settings
from advt_jax.search.sequential.simulation import Draws, Report, Simulator
from advt_jax.search.sequential.tree import ROOT, NodeView, Tree
from advt_jax.search.sequential.walkers import OneState, Scenarios, pick_state
from advt_jax.xla.control import any_lane, barrier, select, when
from advt_jax.xla.kernel import FIRST, NONE, kernel, while_any
from advt_jax.xla.noise import draw_ahead

PILOT_DRAWS = 64
"""How many random steps measure the scale of the returns and observations, where the solver gives none."""

STEPS_AHEAD, SIMULATIONS_AHEAD = 256, 16
"""How many have their draws made at once."""

Loop = tuple[Array, Array, Tree, Report]
"""The simulations so far, their steps, the tree, and what they have reported."""


def search(
    problem: Problem, settings: Settings, tree: Tree, situation: Situation, start: Any, stop: Any
) -> tuple[Array, Tree, PlanInfo]:
    """Runs simulations `start` to `stop`. From 0 it first reclaims the tree."""
    space, particles = problem.action_space, situation.particles
    start, stop = jnp.asarray(start, jnp.int32), jnp.asarray(stop, jnp.int32)
    suggests = type(settings.actions).suggest is not ActionRule.suggest

    def prepare(situation: Situation) -> tuple[Any, ...]:
        pilot_key, scenario_key, suggestion_key, key = jax.random.split(calls.model_key(problem, situation.key), 4)
        steps_left, blocks = steps_to_horizon(problem, situation.step), None
        if suggests or settings.scenarios > 1:
            blocks = Scenarios.draw(problem, settings, situation.particles, scenario_key, steps_left).blocks
        scales = calibrate(problem, settings, situation.particles, pilot_key, steps_left)
        advice = (
            calls.first_action(problem, key, situation.particles)
            if settings.leaves.tries_first_action(problem)
            else (None, None)
        )
        return key, suggestion_key, steps_left, blocks, *advice, *scales

    # The step is three kernels, because XLA compiles them side by side.
    key, suggestion_key, steps_left, blocks, first, first_fault, bound, delta = kernel(
        prepare, situation, settings.batching, hot=False
    )
    scenarios, suggestion = Scenarios(problem, settings, blocks), None
    if suggests:  # The suggestion joins once the root has a cell for every combination of choices.
        wanted = (start <= space.choice_count) & (space.choice_count < stop)
        suggestion = suggest(settings, scenarios, steps_left - 1, suggestion_key, wanted)

    def reclaim(tree: Tree) -> Tree:
        if not settings.reuse:
            return clear(tree, start == 0)
        kept = barrier(lambda: jnp.where(start == 0, current_node(space, tree), NONE))
        return keep_subtree(clear(tree, (start == 0) & (kept == NONE)), bound, kept)

    def grow(tree: Tree) -> tuple[Array, Tree, PlanInfo]:
        walker = scenarios if settings.scenarios > 1 else OneState(problem, settings, particles, key)
        tree, report = _simulate(
            Simulator(problem, settings, particles, walker, bound, steps_left, suggestion, first),
            tree,
            key,
            start,
            stop,
        )
        root = NodeView(space, tree, jnp.int32(ROOT))
        allows = functools.partial(calls.all_allow, problem, particles) if defines(problem, "allowed") else None
        chosen = root[index := final_choice(root, settings.min_visits, allows)]
        fault = report.fault | calls.Fault.NO_ACTION.unless(index != NONE)
        if first_fault is not None:
            fault |= first_fault
        size = tree.nodes.end - FIRST
        info = PlanInfo(chosen.value, chosen.visits, report.depth, size, report.filled, fault, report.action)
        return chosen.action, tree, info

    if tree.exact is not None:
        tree = tree._replace(exact=jnp.asarray(discrete_entries(problem)))
    tree = kernel(reclaim, tree, settings.batching)
    action, grown, info = kernel(
        grow, tree._replace(relocations=(), trail=cast(Any, None), delta=delta), settings.batching
    )
    return action, grown._replace(relocations=tree.relocations, trail=tree.trail._replace(steps=jnp.int32(0))), info


def _simulate(simulator: Simulator, tree: Tree, key: Array, start: Array, stop: Array) -> tuple[Tree, Report]:
    """Simulations and their steps are numbered, and each has the draws of its number, whenever those are made."""
    walker, space, deepest = simulator.walker, simulator.problem.action_space, simulator.settings.max_depth
    ends_key, steps_key = jax.random.split(key)
    steps_key = jax.random.fold_in(steps_key, start)
    window = max(STEPS_AHEAD, 4 * deepest)

    def stretch(loop: Loop) -> Loop:
        first_step = loop[1]
        steps = draw_ahead(
            lambda key: (key, walker.draw_step(jax.random.fold_in(key, 2))), steps_key, first_step, window
        )

        def supplied(loop: Loop) -> Array:
            return (loop[0] < stop) & ~any_lane(loop[1] - first_step > window - deepest)

        def batch(loop: Loop) -> Loop:
            first, ends = loop[0], draw_ahead(walker.draw_ends, ends_key, loop[0], SIMULATIONS_AHEAD)

            def simulate(loop: Loop) -> Loop:
                count, taken, tree, total = loop
                draws = Draws(ends(count), lambda depth: steps(taken + depth - FIRST))
                tree, report = simulator.simulate(tree, draws, count == space.choice_count)
                fault, action = select(total.fault == 0, (report.fault, report.action), (total.fault, total.action))
                total = Report(jnp.maximum(total.depth, report.depth), total.filled | report.filled, fault, action)
                return count + 1, taken + report.depth, tree, total

            return while_any(lambda loop: supplied(loop) & (loop[0] - first < SIMULATIONS_AHEAD), simulate, loop)

        return while_any(supplied, batch, loop)

    nothing = Report(jnp.int32(0), jnp.bool_(False), jnp.int32(0), jnp.zeros(space.size))
    return while_any(lambda loop: loop[0] < stop, stretch, (start, jnp.int32(0), tree, nothing))[2:]


def final_choice(root: NodeView, min_visits: float, allows: Callable[[Array], Array] | None) -> Array:
    """The allowed action with the highest value among those with enough visits, or else the most, or else NONE."""

    def better(chosen: Array, index: Array) -> Array:
        trust, chosen_trust = (jnp.minimum(root[i].visits, jnp.maximum(min_visits, 1)) for i in (index, chosen))
        wins = (trust > chosen_trust) | ((trust == chosen_trust) & (root[index].value > root[chosen].value))
        if allows:  # An action from the previous step's tree has met only some of the particles.
            wins = when(wins & (root[index].value > -jnp.inf), lambda: allows(root[index].action), jnp.bool_(False))
        return jnp.where(wins, index, chosen)

    return root.fold(better, jnp.int32(NONE))


def suggest(settings: Settings, scenarios: Scenarios, steps_left: Array, key: Array, wanted: Array) -> Array | None:
    """Returns the action rule's suggestion for the root, if it makes any."""
    space = scenarios.problem.action_space

    @functools.partial(jax.jit, inline=True)  # So that it is traced once.
    def compute() -> Any:
        return settings.actions.suggest(key, space, lambda number, action: scenarios.score(number, action, steps_left))

    return None if jax.eval_shape(compute) is None else when(wanted, compute, jnp.asarray(space.low))


def calibrate(
    problem: Problem, settings: Settings, particles: State, key: Array, steps_left: Array
) -> tuple[Bound, Array]:
    """Fills in C, L and δ where the solver leaves them open."""

    def draw(key: Array) -> tuple[Array, Array]:
        state_key, action_key, move_key, leaf_key, observe_key = jax.random.split(key, 5)
        state = pick_state(state_key, particles)
        action = problem.action_space.sample(action_key)
        outcome = calls.step(problem, move_key, state, action)
        future = jnp.where(
            outcome.terminal, 0, settings.leaves.estimate(problem, leaf_key, outcome.state, steps_left - 1)
        )
        return outcome.reward + problem.discount * future, calls.observe(
            problem, observe_key, state, action, outcome.state
        )

    given = [settings.exploration, settings.lipschitz, getattr(settings.observations, "delta", 0.0)]
    if not calls.is_continuous(calls.shapes(problem)[1]):
        given[2] = 0.0
    if any(value is None for value in given):
        values, observations = jax.tree.map(_finite, jax.vmap(draw)(jax.random.split(key, PILOT_DRAWS)))
        size = jnp.max(jnp.abs(values))
        spread = size * jnp.std(values / jnp.where(size > 0, size, 1))
        scale = jnp.where(spread > 1e-4 * size, spread, jnp.where(size > 0, size, 1))
        measured = scale, scale, jnp.sqrt(jnp.sum(jnp.var(observations, axis=0) * ~discrete_entries(problem))) / 2
        given = [default if value is None else value for value, default in zip(given, measured, strict=True)]
    exploration, lipschitz, delta = (jnp.asarray(value).astype(float) for value in given)
    return Bound(exploration, lipschitz), delta


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)  # The search itself reports the fault.
