"""Decides whose action is played, the tree's or a long plan's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.objective import risk_premium
from advt_jax.search.wide import information
from advt_jax.search.wide.plans.improvement import Plans, PlanSearch
from advt_jax.search.wide.plans.trial import best_plan, median
from advt_jax.search.wide.tree.backup import lambda_returns
from advt_jax.search.wide.tree.cells import root_ranking
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.waves import Tree


class Verdict(NamedTuple):
    ranking: Array  # [cells] Of the root's cells.
    plan_won: Array
    action: Array  # The best plan's first,
    value: Array  # its return,
    depth: Array  # and the horizon of whichever won.
    margin: Array  # By how much the plans beat a tree with a heuristic.


def without_heuristic(key: Array, search: PlanSearch, tree: Tree, plans: Plans) -> Verdict:
    """The tree plays the shortest plan at its leaves, so it adds what feedback is worth to that plan's return."""
    ranking = root_ranking(tree.cells)
    gain = tree.gains[jnp.argmax(ranking)]
    winner = best_plan(key, search, plans, jnp.where(gain > 0, gain, 0))
    # A tie goes to the plan, which wanders where the tree would repeat its first choice for ever.
    tree_won = winner.is_shortest & (gain > 0)
    return Verdict(ranking, ~tree_won, winner.action, winner.value, winner.horizon, jnp.zeros(()))


def with_heuristic(key: Array, search: PlanSearch, shape: Shape, tree: Tree, plans: Plans, lead: Array) -> Verdict:
    """A plan must beat the tree by a deviation of its own return: where that varies much, feedback may be worth much.

    Near a goal a rough heuristic slips little and still misleads, so the plans keep their `lead` until it is used up.
    """
    ranking = root_ranking(tree.cells) + information.bonuses(jax.random.fold_in(key, 2), search, shape, tree.cells)
    winner = best_plan(key, search, plans, jnp.zeros(()))
    margin = winner.credited - winner.deviation - _value_after_slips(search, tree, jnp.argmax(ranking))
    plan_won = lead + margin > 0
    depth = jnp.where(plan_won, winner.horizon, shape.levels)
    return Verdict(ranking, plan_won, winner.action, winner.value, depth, margin)


def _value_after_slips(search: PlanSearch, tree: Tree, best: Array) -> Array:
    """Returns the value of the `best` cell's policy, up to the longest plan's horizon.

    Under a true value, a step's reward and the next state's value add up to the last state's. What the tree's last
    step falls short by is the heuristic's *slip*, and the tree is charged with that at every later step. At worst it
    stalls where it has got to.
    """
    assert tree.latest is not None
    latest, discount = tree.latest, search.problem.discount
    rewards, estimates = latest.rewards[:, best].mean(axis=1), latest.estimates[:, best].mean(axis=1)
    later = np.arange(len(rewards), search.lengths[-1] + 1)
    weights = discount**later * (later < search.steps_left)

    promised = discount ** len(rewards) * estimates[-1]
    slip = estimates[-2] - (rewards[-1] + discount * estimates[-1])
    slipping = promised - slip * weights[:-1].sum()
    stalled = median(latest.rewards[-1, best]) * weights[:-1].sum() + weights[-1] * estimates[-1]
    earned = jnp.sum(discount ** np.arange(len(rewards)) * rewards)
    if search.risk is not None:
        earned -= risk_premium(lambda_returns(search.problem, latest)[0, best], search.risk)
    return earned + jnp.minimum(promised, jnp.maximum(slipping, stalled))
