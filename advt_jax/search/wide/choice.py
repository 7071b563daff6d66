"""The action that the wide search plays in the end."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides import beliefs
from advt_jax.model.calls import Fault
from advt_jax.search.contract import PlanInfo
from advt_jax.search.wide.base import allowed_near
from advt_jax.search.wide.cells import lower_bounds
from advt_jax.search.wide.horizons import TRIAL_SCENARIOS
from advt_jax.search.wide.lookahead import LookaheadMemory
from advt_jax.search.wide.simulation import Simulator
from advt_jax.search.wide.waves import Tree


def final_choice(key: Array, simulator: Simulator, memory: Tree | LookaheadMemory) -> tuple[Array, PlanInfo]:
    """The site of the root's best cell, or the first action of a plan that has beaten the tree."""
    tree = memory.tree if isinstance(memory, LookaheadMemory) else memory
    cells = tree.cells
    sites = cells.sites[..., 0]
    ranking = _ranking(memory)
    best, nodes = jnp.argmax(ranking), jnp.sum(cells.visits.sum(axis=0) > 0)
    value, visits, depth = tree.root_values[best], cells.visits[best, 0], jnp.int32(simulator.levels)
    if isinstance(memory, LookaheadMemory):
        verdict, lost = memory.verdict, ~memory.tree_won
        sites = jnp.concatenate([sites, verdict.action[:, None]], axis=1)
        ranking = jnp.append(ranking, jnp.where(lost, jnp.inf, -jnp.inf))
        value, visits = jnp.where(lost, verdict.value, value), jnp.where(lost, TRIAL_SCENARIOS, visits)
        depth = verdict.horizon
    action, fault = allowed_near(simulator.problem, key, simulator.particles, sites, ranking)
    return action, tree.faults.info(value, visits, jnp.minimum(depth, simulator.steps_left), nodes, fault)


def ranked_sites(memory: Tree | LookaheadMemory) -> Array:
    """[cells, size]. The root's, with the best first."""
    tree = memory.tree if isinstance(memory, LookaheadMemory) else memory
    return tree.cells.sites[..., 0].T[jnp.argsort(-_ranking(memory))]


def _ranking(memory: Tree | LookaheadMemory) -> Array:
    return memory.ranking if isinstance(memory, LookaheadMemory) else lower_bounds(memory.cells)[:, 0]


def proposed_choice(key: Array, simulator: Simulator, tree: Tree) -> tuple[Array, Tree, PlanInfo]:
    """The guide's likeliest proposal, with no search. It becomes the site of the root's first cell, to be explained."""
    problem, guide, particles = simulator.problem, simulator.leaves.guide, simulator.particles
    assert guide is not None
    actions, _ = beliefs.proposed_actions(guide, problem, key, particles, simulator.steps_left)
    action, fault = allowed_near(problem, jax.random.fold_in(key, 1), particles, actions.T, -jnp.arange(len(actions)))
    value = beliefs.belief_value(guide, problem, key, particles, simulator.steps_left)
    cells = tree.cells._replace(sites=tree.cells.sites.at[:, 0, 0].set(action))
    values = jnp.full_like(tree.root_values, -jnp.inf).at[0].set(value)
    fault |= Fault.GUIDE.unless(jnp.isfinite(value))
    return action, tree._replace(cells=cells, root_values=values), tree.faults.info(value, jnp.int32(0), 0, 1, fault)
