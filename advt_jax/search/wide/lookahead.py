"""Joins the tree to the long plans. At the end of a search, a trial decides whose action is played."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.spaces import Space
from advt_jax.search.wide import horizons
from advt_jax.search.wide.cells import lower_bounds
from advt_jax.search.wide.horizons import Verdict
from advt_jax.search.wide.plans import Plans, PlanSearch
from advt_jax.search.wide.scenarios import SpareWave
from advt_jax.search.wide.simulation import Policies, Rollouts, Simulator
from advt_jax.search.wide.waves import Tree, Waves
from advt_jax.xla.batch_last import gather

TRIAL_SCENARIOS = 256


class LookaheadMemory(NamedTuple):
    """Only the plans and their lead last from step to step."""

    tree: Tree
    plans: Plans
    verdict: Verdict
    ranking: Array  # [cells] Of the root's cells.
    tree_won: Array
    margin: Array  # By how much the plans beat a tree with a heuristic, at this step.
    lead: Array  # The sum of the earlier margins, which starts afresh whenever it falls below 0.

    @classmethod
    def first(cls, space: Space, tree: Tree, lengths: tuple[int, ...]) -> "LookaheadMemory":
        no, zero = jnp.bool_(False), jnp.zeros(())
        verdict = Verdict(no, jnp.zeros(space.size), zero, zero, zero, jnp.int32(0))
        return cls(tree, Plans.first(space, lengths), verdict, tree.root_values, no, zero, zero)

    def shifted(self) -> "LookaheadMemory":
        """For the next step."""
        lead = self.lead + self.margin
        return self._replace(plans=self.plans.shifted(), margin=jnp.zeros(()), lead=jnp.where(lead > 0, lead, 0))

    def begun(self, tree: Tree) -> "LookaheadMemory":
        """At the start of a step's search."""
        return self._replace(tree=tree, plans=self.plans._replace(stakes=jnp.zeros_like(self.plans.stakes)))


@dataclasses.dataclass(frozen=True)
class Lookahead(abc.ABC):
    """The search of one step. What the plans do for the tree depends on whether there is a heuristic."""

    waves: Waves
    simulator: Simulator
    search: PlanSearch
    key: Array

    @abc.abstractmethod
    def first_tree(self, plans: Plans) -> Tree:
        """The tree that the step's search starts from."""

    @abc.abstractmethod
    def following(self, plans: Plans, levels: int) -> Simulator:
        """A simulator that values its leaves after so many levels."""

    @abc.abstractmethod
    def rounds(self, start: Array, stop: Array, memory: LookaheadMemory) -> LookaheadMemory:
        """Improves the tree and the plans."""

    @abc.abstractmethod
    def judged(self, memory: LookaheadMemory) -> LookaheadMemory:
        """With the outcome of the trials."""

    def _plan_round(self, number: Array, plans: Plans) -> Plans:
        return self.search.round(jax.random.fold_in(self.key, number + 1), plans)

    def _best_plan(self, plans: Plans, feedback_gain: Array) -> Verdict:
        return horizons.best_plan(jax.random.fold_in(self.key, 0), self.search, plans, feedback_gain)

    def _best_policy(self, memory: LookaheadMemory) -> tuple[Array, Array]:
        """The tree's actions [size, rows], and their cells [rows]."""
        shape, cells = self.waves.shape, memory.tree.cells
        root_cell, rows = jnp.argmax(memory.ranking), np.arange(shape.rows)
        nodes = rows * shape.cells + jnp.where(rows > 0, root_cell, 0)  # The root, and the subtree of its best cell.
        best = jnp.where(rows > 0, gather(jnp.argmax(lower_bounds(cells), axis=0), nodes), root_cell)
        return gather(cells.sites, best * shape.nodes + nodes, 1), best

    def _try(self, plans: Plans, actions: Array, cells: Array) -> Rollouts:
        """Plays the policies `actions` [size, rows, count] on fresh scenarios. All branch as these cells do."""
        shape = self.waves.shape
        policies = Policies.of(actions, shape.branches, jnp.broadcast_to(cells[:, None], actions.shape[1:]))
        simulator = dataclasses.replace(self.following(plans, shape.levels), scenarios=TRIAL_SCENARIOS)
        return simulator.play(SpareWave.TRIAL, policies)
