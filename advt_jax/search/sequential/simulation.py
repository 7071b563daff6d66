"""One simulation: sample an episode (Algorithm 2), expand the tree, and back up (Algorithm 3)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.sequential.action_rules import Split
from advt_jax.search.sequential.expansion import add_action, add_node
from advt_jax.search.sequential.observation_rules import Edge
from advt_jax.search.sequential.particles import add_particle
from advt_jax.search.sequential.ranking import Bound, rerank
from advt_jax.search.sequential.settings import Settings
from advt_jax.search.sequential.tree import ROOT, NodeView, Tree, standings
from advt_jax.search.sequential.walkers import Move, OneState, Scenarios, Turn
from advt_jax.xla.control import barrier, when
from advt_jax.xla.kernel import FIRST, NONE, Table, while_any

TRIES = 8
"""How often a forbidden new action is drawn again, before it is added as barred."""


class Draws(NamedTuple):
    """The draws of one simulation."""

    ends: Any  # For its start and its last state.
    step: Callable[[Array], tuple[Array, Any]]  # A key and the walker's draws, by the step's depth.


class Step(NamedTuple):
    """One step of a simulated episode."""

    node: Array
    action: Array
    reward: Array
    discount: Array  # γ, times the probability that the episode goes on.
    generated: Array  # 1 if the model produced the child's observation.
    particle: Any
    barred: Array | None  # 1 if a state forbids the action, where any can.


class Episode(NamedTuple):
    """A simulated episode, and what it asks to add to the tree. It ends at its first new action or node."""

    steps: Table[Step]
    split: Split  # The last action.
    is_new: Array  # Whether that action is new.
    move: Move  # What it led to.
    running: Array
    crowded: Array  # Whether the tree lacked room for an action.


class Report(NamedTuple):
    """What one simulation tells about the search."""

    depth: Array
    filled: Array
    fault: Array
    action: Array  # The last one.


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Runs simulations from one belief."""

    problem: Problem
    settings: Settings
    particles: State
    walker: OneState | Scenarios
    bound: Bound
    steps_left: Array
    suggestion: Array | None  # The action rule's, for the root.
    first_action: Array | None  # The problem's, likewise.

    def simulate(self, tree: Tree, draws: Draws, suggests: Array) -> tuple[Tree, Report]:
        episode, value = barrier(lambda: self._sample_episode(tree, draws, suggests))
        depth, move = episode.steps.end - FIRST, episode.move
        fault = move.fault | self.settings.leaves.fault(self.problem).unless(jnp.isfinite(value))
        last = episode.steps[depth]

        worth_a_node = self.settings.keeps_particles | (move.survival > 0)
        wants_node = (move.edge.child == NONE) & self._deepens(depth) & worth_a_node
        if last.barred is not None:
            wants_node &= last.barred == 0
        filled = episode.crowded | (wants_node & ~tree.nodes.has_room)
        adds_node = wants_node & tree.nodes.has_room
        child = jnp.where(adds_node, tree.nodes.end, move.edge.child)
        tree = add_action(tree, episode.is_new, last.node, episode.split)
        tree = add_node(tree, adds_node, last.action, move.observation, value)

        split = jnp.where(episode.is_new, episode.split.origin, NONE)
        tree = self._back_up(tree, episode.steps, child, value, split)
        if self.settings.keeps_particles:
            filled |= ~tree.particles.has_room
        return tree, Report(depth, filled, fault, episode.split.action)

    def _sample_episode(self, tree: Tree, draws: Draws, suggests: Array) -> tuple[Episode, Array]:
        """Descends from the root without changing the tree, and values the state where it stops."""
        space, rule, restricted = self.problem.action_space, self.settings.actions, defines(self.problem, "allowed")

        def view_of(node: Array) -> NodeView:
            suggested = self.suggestion is not None and suggests & (node == ROOT)
            return NodeView(space, tree, node, self.suggestion, suggested)

        def select_action(node: Array, key: Array) -> tuple[Array, Array]:
            """Returns the action with the highest bound, or NONE for a new one, and whether room ran out."""
            view = view_of(node)
            widens = (view.action_count == 0) | rule.widens(jax.random.fold_in(key, 0), view)
            if restricted:
                widens |= standings(tree, node).best_value == -jnp.inf
            leader = standings(tree, node).leader
            return jnp.where(widens & tree.actions.has_room, NONE, leader), widens & ~tree.actions.has_room

        def play(episode: Episode) -> Episode:
            node, depth = episode.move.edge.child, episode.steps.end
            step_key, walker_draws = draws.step(depth)
            index, crowded = barrier(lambda: select_action(node, step_key))
            load = episode.move.load

            def allows(action: Array, is_new: Array) -> Array:
                everyone = functools.partial(calls.all_allow, self.problem, self.particles, action)
                return self.walker.allows(load, action) & when(is_new & (node == ROOT), everyone, jnp.bool_(True))

            def propose() -> tuple[Split, Array]:
                view = view_of(node)
                split, allowed = self._propose(jax.random.fold_in(step_key, 1), view, allows if restricted else None)
                if self.first_action is None:
                    return split, allowed
                takes = (node == ROOT) & (view.action_count == 0)
                if restricted:
                    takes = when(
                        takes, lambda: allows(cast(Array, self.first_action), jnp.bool_(True)), jnp.bool_(False)
                    )
                return split._replace(action=jnp.where(takes, self.first_action, split.action)), allowed | takes

            known = tree.actions[index].action
            split, allowed = when(index == NONE, propose, (_as_split(known), jnp.bool_(True)))
            # Even an idle lane hands the model an action of the space.
            split = split._replace(action=space.clip(split.action))
            turn = Turn(walker_draws, index, split.action, self._deepens(depth), self.steps_left - depth)
            if restricted:  # A forbidden action is barred from its node, and costs the simulation an idle last step.
                allowed &= (index == NONE) | allows(split.action, jnp.bool_(False))
                idle = self._no_move(tree, load)._replace(
                    reward=self.walker.idle_reward(load, split.action),
                    survival=jnp.ones(()),
                    edge=Edge(jnp.int32(NONE), jnp.bool_(False)),
                )
                move = when(allowed, lambda: self.walker.play(tree, load, turn), idle)
            else:
                move = self.walker.play(tree, load, turn)
            steps = episode.steps.append(
                jnp.bool_(True),
                node=node,
                action=jnp.where(index == NONE, tree.actions.end, index),
                reward=move.reward,
                discount=self.problem.discount * move.survival,
                generated=move.edge.generated,
                particle=move.particle,
                barred=~allowed if restricted else None,
            )
            child = move.edge.child
            can_act = (tree.nodes[child].action_count > 0) | tree.actions.has_room
            running = (child != NONE) & (move.survival > 0) & can_act & (move.fault == 0)
            return Episode(steps, split, index == NONE, move, running, episode.crowded | crowded)

        root = jnp.int32(ROOT)
        visits = tree.actions[select_action(root, draws.step(jnp.int32(FIRST))[0])[0]].visits
        start = self._no_episode(tree, self.walker.start(draws.ends, visits))
        episode = jax.lax.while_loop(lambda episode: episode.running, play, start)
        steps_left = self.steps_left - (episode.steps.end - FIRST)
        value = when(
            (episode.move.survival > 0) & (steps_left > 0),
            lambda: self.walker.leaf_value(draws.ends, episode.move.load, steps_left),
            jnp.zeros(()),
        )
        return episode, value

    def _back_up(self, tree: Tree, steps: Table[Step], child: Array, value: Array, split: Array) -> Tree:
        """Updates every step's statistics from the deepest up. `value` is that of `child`, below the last."""

        def update(loop: tuple[Tree, Array, Array, Array, Array]) -> tuple[Tree, Array, Array, Array, Array]:
            tree, depth, child, value, split = loop
            step = steps[depth]  # Blank in a lane that has finished, so that nothing is written.
            sample = step.reward + step.discount * value

            def read() -> tuple[Array, ...]:
                record, node = tree.actions[step.action], tree.nodes[step.node]
                visits = record.visits + 1
                mean = record.value + (sample - record.value) / visits
                if step.barred is not None:
                    mean = jnp.where((step.barred > 0) | (record.value == -jnp.inf), -jnp.inf, mean)
                return visits, mean, node.visits + 1, node.first, tree.nodes[child].generated + step.generated

            visits, mean, node_visits, first, generated = barrier(read)
            nodes = tree.nodes.set(step.node, node_visits > 0, visits=node_visits, last_played=step.action)
            actions = tree.actions.set(step.action, visits > 0, visits=visits, value=mean)
            tree = rerank(
                tree._replace(nodes=nodes, actions=actions), self.bound, node_visits, first, step.action, split
            )
            if self.settings.observations.weighted:
                tree = tree._replace(nodes=tree.nodes.set(child, depth != NONE, generated=generated))
            if self.settings.keeps_particles:
                tree = add_particle(tree, jnp.where(depth != NONE, child, NONE), *step.particle)
            if self.settings.backup == "bellman":
                best = barrier(lambda: self._node_value(tree, step.node))
                sample = best if step.barred is None else jnp.where(jnp.isfinite(best), best, sample)
            return tree, jnp.maximum(depth - 1, NONE), step.node, sample, jnp.int32(NONE)

        return while_any(lambda loop: loop[1] != NONE, update, (tree, steps.end - FIRST, child, value, split))[0]

    def _propose(self, key: Array, node: NodeView, allows: Callable[..., Array] | None) -> tuple[Split, Array]:
        """A new action, and whether it is allowed."""
        if allows is None:
            return self._ask_rule(key, node), jnp.bool_(True)

        def again(loop: tuple[Array, Split, Array]) -> tuple[Array, Split, Array]:
            split = self._ask_rule(jax.random.fold_in(key, loop[0]), node)
            return loop[0] + 1, split, allows(split.action, jnp.bool_(True))

        start = jnp.int32(0), _as_split(jnp.asarray(node.space.low)), jnp.bool_(False)
        return jax.lax.while_loop(lambda loop: (loop[0] < TRIES) & ~loop[2], again, start)[1:]

    def _ask_rule(self, key: Array, node: NodeView) -> Split:
        split = _as_split(self.settings.actions.propose(key, node))
        if split.action.shape != (node.space.size,):
            raise InputError(
                f"{type(self.settings.actions).__name__}.propose must return one action, of shape "
                f"({node.space.size},), not {split.action.shape}"
            )
        return split._replace(action=node.space.clip(jnp.nan_to_num(split.action)))

    def _node_value(self, tree: Tree, index: Array) -> Array:
        node, prior = tree.nodes[index], self.settings.prior_visits
        best = standings(tree, index).best_value
        return best + (node.estimate - best) * prior / (prior + node.visits)

    def _deepens(self, depth: Array) -> Array:
        return depth < jnp.minimum(self.settings.max_depth, self.steps_left)

    def _no_move(self, tree: Tree, load: Any) -> Move:
        zero, observation = jnp.zeros(()), jnp.zeros_like(tree.nodes[NONE].observation)
        particle = (load, zero) if self.settings.keeps_particles else None
        return Move(load, zero, zero, observation, Edge(jnp.int32(ROOT), jnp.bool_(False)), particle, jnp.int32(0))

    def _no_episode(self, tree: Tree, load: Any) -> Episode:
        """An episode that stands at the root."""
        move, no, whole = self._no_move(tree, load), jnp.bool_(False), jnp.int32(0)
        blank = Step(
            whole,
            whole,
            move.reward,
            move.reward,
            whole,
            move.particle,
            whole if defines(self.problem, "allowed") else None,
        )
        split = _as_split(jnp.asarray(self.problem.action_space.low))
        return Episode(Table.empty(blank, self.settings.max_depth), split, no, move, ~no, no)


def _as_split(proposal: Array | Split) -> Split:
    if isinstance(proposal, Split):
        return proposal
    return Split(jnp.asarray(proposal, float), jnp.zeros(()), jnp.int32(NONE), jnp.zeros(()))
