"""The search of one step: the inner loop of Algorithm 1."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.search.action_rules import ActionRule
from advt_jax.search.ranking import Bound
from advt_jax.search.reuse import clear, keep_subtree
from advt_jax.search.simulation import Report, Simulator
from advt_jax.search.solver import Solver, estimate
from advt_jax.search.tree import ROOT, NodeView, Tree
from advt_jax.search.walkers import OneState, Scenarios
from advt_jax.xla.control import select, when, while_any
from advt_jax.xla.kernel import kernel
from advt_jax.xla.table import FIRST, NONE

PILOT_DRAWS = 64
"""How many random steps measure the scale of the returns and observations, where the solver gives none."""


class PlanInfo(NamedTuple):
    """What a search found, beside its action."""

    value: Array  # Q of the chosen action; with scenarios, its gain over the heuristic.
    visits: Array  # Of the chosen action.
    depth: Array  # The most actions in one simulation.
    nodes: Array  # In the tree afterwards.
    filled: Array  # Whether the tree lacked room for something. Its estimates still improved.
    fault: Array  # Not 0 if the model returned NaN or infinity,
    fault_action: Array  # first at this action.


def search(
    problem: Problem, solver: Solver, tree: Tree, particles: State, step: Array, key: Array, start: Any, stop: Any
) -> tuple[Array, Tree, PlanInfo]:
    """Runs simulations `start` to `stop` of the episode's `step`, and returns the best action.

    From 0 it first reclaims the tree. From later on it continues a search that had the same key.
    """
    pilot_key, scenario_key, simulation_key = jax.random.split(calls.model_key(problem, key), 3)
    start, stop = jnp.asarray(start, jnp.int32), jnp.asarray(stop, jnp.int32)
    bound, delta = calibrate(problem, solver, particles, pilot_key)
    draw_scenarios = functools.cache(lambda: Scenarios.draw(problem, solver, particles, scenario_key))
    walker = draw_scenarios() if solver.scenarios > 1 else OneState(problem, solver, particles)
    # An agent may outlive the horizon, and then plans as if there were none.
    steps_left = jnp.where(step < problem.horizon, problem.horizon - step, solver.max_depth + 1)
    # The suggestion joins once the root has a cell for every combination of choices.
    turn = problem.action_space.choice_count
    suggestion = None
    if type(solver.actions).suggest is not ActionRule.suggest:
        suggestion = suggest(solver, draw_scenarios(), steps_left == 1, pilot_key, (start <= turn) & (turn < stop))
    simulator = Simulator(problem, solver, walker, bound, steps_left, suggestion)

    def simulate(loop: tuple[Array, Tree, Report]) -> tuple[Array, Tree, Report]:
        count, tree, total = loop
        tree, report = simulator.simulate(tree, jax.random.fold_in(simulation_key, count), count == turn)
        fault, action = select(total.fault == 0, (report.fault, report.action), (total.fault, total.action))
        return (
            count + 1,
            tree,
            Report(jnp.maximum(total.depth, report.depth), total.filled | report.filled, fault, action),
        )

    def run() -> tuple[Array, Tree, PlanInfo]:
        begins, reuses = start == 0, (tree.root != NONE) & solver.reuse
        grown = clear(tree, begins & ~reuses)
        if solver.reuse:
            grown = keep_subtree(grown, bound, begins & reuses)
        grown = grown._replace(root=jnp.int32(ROOT), delta=delta)
        nothing = Report(jnp.int32(0), jnp.bool_(False), jnp.int32(0), jnp.zeros(problem.action_space.size))
        _, grown, report = while_any(lambda loop: loop[0] < stop, simulate, (start, grown, nothing))
        root = NodeView(problem.action_space, grown, jnp.int32(ROOT))
        chosen = root[final_choice(root, solver.min_visits)]
        size = grown.nodes.end - FIRST
        info = PlanInfo(chosen.value, chosen.visits, report.depth, size, report.filled, report.fault, report.action)
        return chosen.action, grown, info

    return kernel(run, solver.batching)


def final_choice(root: NodeView, min_visits: float) -> Array:
    """The index of the action with the highest value among those with enough visits, or else the most."""

    def better(chosen: Array, index: Array) -> Array:
        trust, chosen_trust = (jnp.minimum(root[i].visits, jnp.maximum(min_visits, 1)) for i in (index, chosen))
        wins = (trust > chosen_trust) | ((trust == chosen_trust) & (root[index].value > root[chosen].value))
        return jnp.where(wins, index, chosen)

    return root.fold(better, jnp.int32(NONE))


def suggest(solver: Solver, scenarios: Scenarios, final: Array, key: Array, wanted: Array) -> Array | None:
    """The action rule's suggestion for the root, if it makes any."""
    space = scenarios.problem.action_space

    @functools.partial(jax.jit, inline=True)  # So that it is traced once.
    def compute() -> Any:
        return solver.actions.suggest(key, space, lambda number, action: scenarios.score(number, action, final))

    return None if jax.eval_shape(compute) is None else when(wanted, compute, jnp.asarray(space.low))


def calibrate(problem: Problem, solver: Solver, particles: State, key: Array) -> tuple[Bound, Array]:
    """Fills in C, L and δ where the solver leaves them open. XLA drops the draws if none is."""

    def draw(key: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, 5)
        state = OneState(problem, solver, particles).start(keys[0], jnp.int32(0))
        action = problem.action_space.sample(keys[1])
        outcome = calls.step(problem, keys[2], state, action)
        future = jnp.where(outcome.terminal, 0, estimate(problem, solver, keys[3], outcome.state))
        return outcome.reward + problem.discount * future, calls.observe(problem, keys[4], state, action, outcome.state)

    given = [solver.exploration, solver.lipschitz, getattr(solver.observations, "delta", 0.0)]
    if not calls.is_continuous(calls.shapes(problem)[1]):
        given[2] = 0.0
    if any(value is None for value in given):
        values, observations = jax.tree.map(_finite, jax.vmap(draw)(jax.random.split(key, PILOT_DRAWS)))
        size = jnp.max(jnp.abs(values))
        spread = size * jnp.std(values / jnp.where(size > 0, size, 1))
        scale = jnp.where(spread > 1e-4 * size, spread, jnp.where(size > 0, size, 1))
        measured = scale, scale, jnp.sqrt(jnp.sum(jnp.var(observations, axis=0))) / 2
        given = [default if value is None else value for value, default in zip(given, measured, strict=True)]
    exploration, lipschitz, delta = (jnp.asarray(value).astype(float) for value in given)
    return Bound(exploration, lipschitz), delta


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)  # The search itself reports the fault.
