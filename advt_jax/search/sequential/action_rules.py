"""The interface of rules that add actions to a node, and the progressive widening of POMCPOW and VOMCPOW."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.geometry.cross_entropy import Score
from advt_jax.model.parameters import Parameters, require
from advt_jax.model.spaces import Space
from advt_jax.search.sequential.tree import NodeView
from advt_jax.xla.control import when


class Split(NamedTuple):
    """A new action that takes part of the cell of the action `origin`, or a whole space if that is NONE."""

    action: Array
    diameter: Array
    origin: Array
    origin_diameter: Array


class ActionRule(Parameters):
    """Decides when a node gets a new action, and which. The search plays a new action at once."""

    def widens(self, key: Array, node: NodeView) -> Array:
        """Tells whether this visit adds an action. A node without actions always gets one."""
        raise NotImplementedError

    def propose(self, key: Array, node: NodeView) -> Array | Split:
        """Returns the new action. The search clips it to the space."""
        raise NotImplementedError

    def suggest(self, key: Array, space: Space, score: Score) -> Array | None:
        """Returns an action that one visit of the root then finds as `node.suggestion`, or None.

        It runs once a search. `score(n, action)` is the action's one-step value on the n-th bundle of scenarios.
        """
        return None

    def check_space(self, space: Space) -> None:
        """Raises `InputError` if the rule's parameters don't suit the action space."""


def fresh_action(key: Array, node: NodeView) -> Array:
    """A uniform action, with the next combination of choices until the node has them all."""
    action = node.space.sample(key)
    if node.space.choice_count == 1:
        return action
    in_turn = (node.action_count > 0) & (node.action_count < node.space.choice_count)
    return jnp.where(in_turn, node.space.next_choices(action, node[node.newest].action), action)


class ActionWidening(ActionRule):
    """Adds a uniform action while `|A(b)| ≤ k·N(b)^α`, with k = `action_factor` and α = `action_exponent`."""

    action_factor: float = 4.0
    action_exponent: float = 0.4

    def widens(self, key: Array, node: NodeView) -> Array:
        if not node.space.continuous.any():
            return node.action_count < node.space.choice_count
        return node.action_count <= self.action_factor * node.visits.astype(float) ** self.action_exponent

    def propose(self, key: Array, node: NodeView) -> Array:
        return fresh_action(key, node)

    def validate(self) -> None:
        require("action_factor", self.action_factor, 0)
        require("action_exponent", self.action_exponent, 0, 1)


class VoronoiOptimistic(ActionWidening):
    """Widens a node with new actions that are mostly drawn from the Voronoi cell of its best one.

    Attributes:
      uniform_share: ω, the probability of a uniform action instead.
      spread: The deviation of the Gaussian around the best action, as a share of each range.
      draws: How many Gaussian draws may miss the cell before the nearest is taken.
    """

    uniform_share: float = 0.5
    spread: float = 0.1
    draws: int = 20

    def propose(self, key: Array, node: NodeView) -> Array:
        uniform_key, coin_key, gaussian_key = jax.random.split(key, 3)
        uniform = fresh_action(uniform_key, node)
        if not node.space.continuous.any():
            return uniform
        local = (node.action_count >= 2) & (jax.random.uniform(coin_key) >= self.uniform_share)
        return when(local, lambda: self._near_best(gaussian_key, node), uniform)

    def _near_best(self, key: Array, node: NodeView) -> Array:
        space, best = node.space, node[node.best].action

        def distances(action: Array, others: Array) -> Array:
            return jax.vmap(space.distance, (1, None))(others, action)

        noise = jax.random.normal(key, (space.size, self.draws)) * self.spread * space.width[:, None]
        candidates = jax.vmap(space.clip, 1, 1)(best[:, None] + noise)
        to_best = distances(best, candidates)

        def exclude(inside: Array, index: Array) -> Array:
            rival = node[index].action
            irrelevant = (index == node.best) | ~space.same_choices(rival, best)
            return inside & (irrelevant | (to_best <= distances(rival, candidates)))

        inside = node.fold(exclude, jnp.ones(self.draws, bool))
        return candidates[:, jnp.argmin(jnp.where(inside, -1, to_best))]

    def validate(self) -> None:
        super().validate()
        require("uniform_share", self.uniform_share, 0, 1)
        require("spread", self.spread, 0)
        require("draws", self.draws, 1)
