"""Rules that decide which child of an action an observation leads to."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.calls import is_continuous
from advt_jax.model.parameters import Parameters, require
from advt_jax.search.sequential.tree import Tree, fold_chain
from advt_jax.xla.control import when
from advt_jax.xla.kernel import NONE


class Edge(NamedTuple):
    """Where an observation leads."""

    child: Array  # NONE asks for a new node.
    generated: Array  # Whether the model produced the child's observation just now.


class ObservationRule(Parameters):
    """Base of the rules."""

    weighted: ClassVar[bool] = False
    """Whether nodes hold weighted particles, from which the search draws the state to go on with."""

    def follow(self, key: Array, tree: Tree, action: Array, observation: Array) -> Edge:
        raise NotImplementedError


class ObservationMatching(ObservationRule):
    """Discrete observations branch by equality, and continuous ones by the nearest edge within `delta`.

    Attributes:
      delta: δ of the paper's appendix. By default, half the spread of the observations that random actions
        give at the current belief.
    """

    delta: float | None = None

    def follow(self, key: Array, tree: Tree, action: Array, observation: Array) -> Edge:
        """Finds the branch of an action that an observation leads to."""
        return Edge(matching_child(tree, action, observation), jnp.bool_(True))

    def validate(self) -> None:
        require("delta", self.delta, 0)


class ObservationWidening(ObservationRule):
    """An action keeps a new observation while `|O| ≤ k·N(b, a)^α`, and otherwise draws one that it has.

    Attributes:
      observation_factor: The factor k.
      observation_exponent: The exponent α.
      by_count: Draws in proportion to how often each was generated, as POMCPOW does, and not uniformly.
    """

    weighted = True
    observation_factor: float = 4.0
    observation_exponent: float = 0.1
    by_count: bool = True

    def follow(self, key: Array, tree: Tree, action: Array, observation: Array) -> Edge:
        """Finds the branch of an action that an observation leads to."""
        record = tree.actions[action]
        limit = self.observation_factor * record.visits.astype(float) ** self.observation_exponent
        keeps = record.child_count <= limit
        # A continuous observation never comes twice.
        same = jnp.int32(NONE) if is_continuous(observation) else matching_child(tree, action, observation)
        return Edge(when(~keeps, lambda: self._draw(key, tree, action), same), keeps)

    def _draw(self, key: Array, tree: Tree, action: Array) -> Array:
        def weight(child: Array) -> Array:
            return tree.nodes[child].generated if self.by_count else jnp.int32(1)

        def sibling(child: Array) -> Array:
            return tree.nodes[child].sibling

        newest = tree.actions[action].child
        total = fold_chain(newest, sibling, lambda total, child: total + weight(child), jnp.int32(0))
        return jax.lax.while_loop(
            lambda loop: (loop[1] >= weight(loop[0])) & (sibling(loop[0]) != NONE),
            lambda loop: (sibling(loop[0]), loop[1] - weight(loop[0])),
            (newest, jax.random.uniform(key) * total),
        )[0]

    def validate(self) -> None:
        require("observation_factor", self.observation_factor, 0)
        require("observation_exponent", self.observation_exponent, 0, 1)


def matching_child(tree: Tree, action: Array, observation: Array) -> Array:
    """Returns the child of `action` whose observation is equal or, if continuous, nearest within `tree.delta`."""
    nodes, newest = tree.nodes, tree.actions[action].child
    if not is_continuous(observation):
        return jax.lax.while_loop(
            lambda child: (child != NONE) & jnp.any(nodes[child].observation != observation),
            lambda child: nodes[child].sibling,
            newest,
        )

    def nearer(nearest: tuple[Array, Array], child: Array) -> tuple[Array, Array]:
        squared = jnp.sum((nodes[child].observation - observation) ** 2)
        if tree.exact is not None:
            squared = jnp.where(jnp.any(tree.exact & (nodes[child].observation != observation)), jnp.inf, squared)
        return jnp.where(squared <= nearest[1], child, nearest[0]), jnp.minimum(squared, nearest[1])

    return fold_chain(newest, lambda child: nodes[child].sibling, nearer, (jnp.int32(NONE), tree.delta**2))[0]
