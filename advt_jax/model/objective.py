"""What is being maximised, for the real episode, the search and learning alike.

A step pays the problem's `reward`, and then `reading_reward` for what its reading does to the belief. The mean of the
discounted sum is maximised or, with a `risk`, the mean of its worst share, while each expected discounted cost stays
within its limit. A search takes that limit into its rewards by giving each cost a price.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import barrier, long_sum

_PRICES, _COSTS_ONLY = "_cost_prices", "_costs_only"
LEAST_WEIGHT = 1e-30
"""`belief_reward` is given no weight of 0, so that it may take their logarithms."""
LEAST_SCORE = -60.0
"""Of a log-likelihood, below the greatest."""


def pays_for_information(problem: Problem) -> bool:
    """A weight that is being traced may be any number, and so counts."""
    return not (isinstance(problem.information_weight, int | float) and problem.information_weight == 0)


def rewards_beliefs(problem: Problem) -> bool:
    return (pays_for_information(problem) or defines(problem, "belief_reward")) and not vars(problem).get(_COSTS_ONLY)


def is_constrained(problem: Problem) -> bool:
    return defines(problem, "constraint_cost") and problem.cost_limit is not None


def extensions(problem: Problem) -> list[str]:
    """Returns the names of all that the problem asks for beyond an expected reward of states."""
    used = {
        "information_weight": pays_for_information(problem),
        "belief_reward": defines(problem, "belief_reward"),
        "constraint_cost": is_constrained(problem),
    }
    return [name for name, is_used in used.items() if is_used]


def limit_shape(problem: Problem) -> tuple[int, ...]:
    """Returns the shape of the limit and of a cost, as the user writes them. The library holds both as vectors."""
    limit: Any = problem.cost_limit
    return (len(limit),) if isinstance(limit, tuple | list) else np.shape(limit)


def plain_limit(problem: Problem) -> float | list[float] | None:
    """Returns the limit on cost as results hold it."""
    return np.asarray(problem.cost_limit, float).tolist() if is_constrained(problem) else None


def limits(problem: Problem) -> Array:
    """Returns the limits on cost as a vector."""
    return jnp.asarray(problem.cost_limit, float).reshape(-1)


def costs(problem: Problem, state: State, action: Array, next_state: State) -> Array:
    """Returns the costs of one step as a vector."""
    return jnp.asarray(problem.constraint_cost(state, action, next_state), float).reshape(-1)


def rounds_to_resolve(problem: Problem, rare_cost: Array, events: int, draws: int, most: int) -> Array:
    """Returns how many rounds of `draws` would show a rare cost in so many `events`, were its mean at its limit.

    An event is taken to cost `rare_cost`, the most that chance was seen to add, and at least 1, as a crash does whose
    chance is limited. There are never many more than `most` draws in all.
    """
    needed = events * jnp.max(jnp.maximum(jnp.nan_to_num(rare_cost), 1) / jnp.abs(limits(problem)))
    return jnp.maximum(jnp.ceil(jnp.minimum(needed, most) / draws), 1).astype(jnp.int32)


def priced(problem: Problem, prices: Array, costs_only: bool = False) -> Problem:
    """A copy whose rewards are the Lagrangian's: the problem's own, less the costs at these prices."""
    problem = copy.copy(problem)
    vars(problem).update({_PRICES: jnp.asarray(prices, float), _COSTS_ONLY: costs_only})
    return problem


def state_reward(problem: Problem, state: State, action: Array, next_state: State) -> Array:
    reward = jnp.asarray(problem.reward(state, action, next_state)).astype(float)
    if _PRICES not in vars(problem):
        return reward
    charge = jnp.sum(vars(problem)[_PRICES] * costs(problem, state, action, next_state))
    return -charge if vars(problem)[_COSTS_ONLY] else reward - charge


def condition(prior: Array, scores: Array) -> tuple[Array, Array]:
    """Bayes' rule along the last axis, from weights of any sum and a reading's log-likelihoods.

    Returns the posterior and its divergence from the prior, in nats. The mean of that over readings is the mutual
    information between the reading and the state. A reading that no state explains says nothing.
    """
    scores = barrier(lambda: jnp.where((prior > 0) & (scores < jnp.inf), jnp.maximum(scores, -1e30), -1e30))
    relative = barrier(lambda: jnp.maximum(scores - jnp.max(scores, axis=-1, keepdims=True), LEAST_SCORE))
    joint = barrier(lambda: prior * jnp.exp(relative))
    evidence = _total(joint)
    nats = _total(joint * relative) / evidence - jnp.log(evidence / _total(prior))
    return joint * (1 / evidence)[..., None], nats


def _total(values: Array) -> Array:
    """Sums along the last axis, and never gives 0. As a product it is faster on a CPU than as a sum."""
    total = long_sum(values, axis=-1)
    return jnp.where(total == 0, LEAST_WEIGHT, total)


def reading_reward(problem: Problem, states: State, weights: Array, nats: Array) -> Array:
    """Returns what a reading earns that told so many `nats`, and left `weights` of any sum on the stacked `states`."""
    reward = problem.information_weight * nats if pays_for_information(problem) else jnp.zeros(())
    if defines(problem, "belief_reward"):
        weights = jnp.maximum(weights, LEAST_WEIGHT)
        reward += jnp.asarray(problem.belief_reward(states, weights / _total(weights)), float)
    return reward


def utilities(returns: Any, risk: Any, xp: Any = jnp) -> Any:
    """Values whose mean along the last axis is that of the worst share of the returns, or of all if `risk` is None.

    This is Rockafellar and Uryasev's form of the conditional value at risk, so it is exact for any share. `xp` is
    the array library.
    """
    if risk is None:
        return returns
    rank = xp.clip(xp.ceil(risk * returns.shape[-1]).astype(int) - 1, 0, returns.shape[-1] - 1)
    value_at_risk = xp.sort(returns, axis=-1)[..., rank, None]
    return value_at_risk + xp.minimum(returns - value_at_risk, 0) / risk


def risk_premium(returns: Array, risk: Any) -> Array:
    """Returns by how much the mean along the last axis is above that of the worst share."""
    return jnp.mean(returns - utilities(returns, risk), axis=-1)


def require_risk(risk: Any) -> None:
    if risk is not None and not isinstance(risk, jax.core.Tracer) and not np.all((risk > 0) & (risk <= 1)):
        raise InputError(f"risk is the worst share of the returns, so it must be above 0 and at most 1, not {risk}")
