"""One step of the wide search: improve the long plans, grow the tree, and play the action of whichever is better."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides import beliefs
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import PlanInfo
from advt_jax.search.wide import verdict
from advt_jax.search.wide.base import allowed_near
from advt_jax.search.wide.open_loop import OpenLoop
from advt_jax.search.wide.plans.improvement import Plans, PlanSearch
from advt_jax.search.wide.plans.trial import TRIAL_SCENARIOS
from advt_jax.search.wide.settings import Settings
from advt_jax.search.wide.tree.cells import root_ranking, with_plan, with_proposals, with_site
from advt_jax.search.wide.tree.screening import screened
from advt_jax.search.wide.tree.simulation import Simulator
from advt_jax.search.wide.tree.waves import Tree, Waves
from advt_jax.search.wide.verdict import Verdict
from advt_jax.xla.control import when

T = TypeVar("T")


class SearchMemory(NamedTuple):
    """What a search holds. Only the plans and their lead last from step to step."""

    tree: Tree
    plans: Plans | None
    verdict: Verdict
    lead: Array  # The sum of the plans' earlier margins, which starts afresh whenever it falls below 0.

    @classmethod
    def first(cls, problem: Problem, settings: Settings) -> "SearchMemory":
        space, zero = problem.action_space, jnp.zeros(())
        tree = _waves(problem, settings, jax.random.key(0)).first_tree()
        plans = Plans.first(space, settings.horizons) if settings.horizons else None
        undecided = Verdict(tree.root_values, jnp.bool_(False), jnp.zeros(space.size), zero, jnp.int32(0), zero)
        return cls(tree, plans, undecided, zero)

    def shifted(self, settings: Settings) -> "SearchMemory":
        """Returns the memory for the next step."""
        lead, plans = self.lead + self.verdict.margin, self.plans and self.plans.shifted(settings.horizons)
        spent = self.verdict._replace(margin=jnp.zeros(()))
        return self._replace(plans=plans, verdict=spent, lead=jnp.where(lead > 0, lead, 0))

    @property
    def ranked_sites(self) -> Array:
        """Returns the root's sites [cells, size], with the best first."""
        return self.tree.cells.sites[..., 0].T[jnp.argsort(-self.verdict.ranking)]


@dataclasses.dataclass(frozen=True)
class Search:
    """The search of one step, from the belief of these `particles`."""

    problem: Problem
    settings: Settings
    particles: State
    steps_left: Array
    key: Array

    def run(self, memory: SearchMemory, start: Any, stop: Any) -> tuple[Array, SearchMemory, PlanInfo]:
        """Runs the rounds from `start` to `stop`. Returns the best action, the new memory, and what was found."""
        settings, plans = self.settings, memory.plans
        wave_key, scenario_key, plan_key, site_key, trial_key, choice_key = jax.random.split(self.key, 6)
        if plans is not None:
            first, last = (settings.plan_iterations(rounds) for rounds in (start, stop))
            plans = self._plan_search().improved(plan_key, first, last, plans)
        planned = plans.actions[:, 0, : settings.horizons[0]].T if plans and not settings.has_heuristic else None

        waves = _waves(self.problem, settings, wave_key)
        tree = at_start(start, lambda: self._with_first_sites(site_key, waves.first_tree(), planned), memory.tree)
        tree = waves.rounds(self._simulator(scenario_key, planned), start, stop, tree)

        memory = SearchMemory(tree, plans, self._verdict(trial_key, memory, tree, plans), memory.lead)
        action, info = self._choice(choice_key, memory)
        return action, memory, info

    def propose(self, memory: SearchMemory) -> tuple[Array, SearchMemory, PlanInfo]:
        """Plays the guide's likeliest proposal, with no search. It becomes the root's first site, to be explained."""
        problem, guide, particles, key = self.problem, self.settings.leaves.guide, self.particles, self.key
        assert guide is not None
        actions, _ = beliefs.proposed_actions(guide, problem, key, particles, self.steps_left)
        ranking = -jnp.arange(len(actions))
        action, fault = allowed_near(problem, jax.random.fold_in(key, 1), particles, actions.T, ranking)
        value = beliefs.belief_value(guide, problem, key, particles, self.steps_left)
        tree = _waves(problem, self.settings, key).first_tree()
        cells = tree.cells._replace(sites=tree.cells.sites.at[:, 0, 0].set(action))
        tree = tree._replace(cells=cells, root_values=jnp.full_like(tree.root_values, -jnp.inf).at[0].set(value))
        fault |= Fault.GUIDE.unless(jnp.isfinite(value))
        return action, memory._replace(tree=tree), tree.faults.info(value, jnp.int32(0), 0, 1, fault)

    def _plan_search(self) -> PlanSearch:
        settings, steps = self.settings, np.arange(self.settings.horizons[-1])
        beyond_tree = (steps >= settings.shape.levels) & (not settings.has_heuristic)
        return PlanSearch(
            self.problem,
            self.particles,
            self.steps_left,
            settings.plan_leaves,
            settings.risk,
            settings.horizons,
            jnp.where(beyond_tree, settings.leaves.weight, 1.0),
            *settings.population,
            settings.follows_gradient,
        )

    def _simulator(self, key: Array, planned: Array | None) -> Simulator:
        settings, shape = self.settings, self.settings.shape
        return Simulator(
            self.problem,
            settings.leaves,
            self.particles,
            self.steps_left,
            key,
            shape.scenarios,
            shape.levels,
            estimates_every_level=settings.has_heuristic,
            plan=planned,
            risk=settings.risk,
        )

    def _with_first_sites(self, key: Array, tree: Tree, planned: Array | None) -> Tree:
        """Starts the cells at the `planned` actions, at screened ones, and at the guide's or the problem's own."""
        problem, settings = self.problem, self.settings
        space, guide = problem.action_space, settings.leaves.guide
        if planned is not None:
            tree = tree._replace(cells=with_plan(space, tree.cells, planned[settings.shape.row_levels]))
        if settings.shape.enumerates(space):
            return tree
        if not settings.trusts_guide:
            leaves = settings.leaves if planned is None else None
            loop = OpenLoop(problem, self.particles, self.steps_left, leaves, settings.risk)
            tail = jnp.zeros((0, space.size)) if planned is None else planned[1:]
            tree = screened(jax.random.fold_in(key, 2), loop, tail, tree, settings.round_size)
        if guide is not None and guide.proposals is not None:
            actions, deviations = beliefs.proposed_actions(guide, problem, key, self.particles, self.steps_left)
            count = len(actions) if settings.trusts_guide else 1
            return tree._replace(cells=with_proposals(space, tree.cells, actions[:count], deviations[:count]))
        if not settings.leaves.tries_first_action(problem):
            return tree
        first, fault = calls.first_action(problem, key, self.particles)
        return tree._replace(
            cells=with_site(space, tree.cells, first), faults=tree.faults.merged(fault, first[:, None])
        )

    def _verdict(self, key: Array, memory: SearchMemory, tree: Tree, plans: Plans | None) -> Verdict:
        if plans is None:
            depth = jnp.int32(self.settings.shape.levels)
            return memory.verdict._replace(ranking=root_ranking(tree.cells), depth=depth)
        if self.settings.has_heuristic:
            return verdict.with_heuristic(key, self._plan_search(), self.settings.shape, tree, plans, memory.lead)
        return verdict.without_heuristic(key, self._plan_search(), tree, plans)

    def _choice(self, key: Array, memory: SearchMemory) -> tuple[Array, PlanInfo]:
        """Returns the site of the root's best cell, or the first action of a plan that has beaten the tree."""
        tree, found = memory.tree, memory.verdict
        sites, ranking, best = tree.cells.sites[..., 0], found.ranking, jnp.argmax(found.ranking)
        value, visits = tree.root_values[best], tree.cells.visits[best, 0]
        if memory.plans is not None:
            sites = jnp.concatenate([sites, found.action[:, None]], axis=1)
            ranking = jnp.append(ranking, jnp.where(found.plan_won, jnp.inf, -jnp.inf))
            value = jnp.where(found.plan_won, found.value, value)
            visits = jnp.where(found.plan_won, TRIAL_SCENARIOS, visits)
        action, fault = allowed_near(self.problem, key, self.particles, sites, ranking)
        nodes = jnp.sum(tree.cells.visits.sum(axis=0) > 0)
        return action, tree.faults.info(value, visits, jnp.minimum(found.depth, self.steps_left), nodes, fault)


def at_start(start: Any, begin: Callable[[], T], otherwise: T) -> T:
    """Returns what a slice of a search goes on from. A whole search needs no branch."""
    if isinstance(start, int):
        return begin() if start == 0 else otherwise
    return when(start == 0, begin, otherwise)


def _waves(problem: Problem, settings: Settings, key: Array) -> Waves:
    keeps_latest = settings.has_heuristic and bool(settings.horizons)
    return Waves(problem, settings.shape, settings.spread, settings.lipschitz, key, keeps_latest)
