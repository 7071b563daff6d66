"""The exact filter of a problem that is given as tables. Particles are drawn from it afresh at every step."""

import jax.numpy as jnp
from jax import Array

from advt_jax.belief.history import Counted, Record
from advt_jax.belief.resampling import systematic
from advt_jax.model.tables.problem import TabularProblem


def updated(problem: TabularProblem, probabilities: Array, record: Record) -> tuple[Array, Array]:
    """Returns the posterior after a real step, and whether its reading was possible. If not, that is ignored."""
    prior = jnp.where(record.use == Counted.NOTHING, probabilities, problem.predicted(probabilities, record.action))
    likelihoods = problem.likelihoods(record.action, record.observation, jnp.arange(len(prior)))
    joint = prior * jnp.where(record.use == Counted.WHOLE, likelihoods, 1)
    is_possible = joint.sum() > 0
    joint = jnp.where(is_possible, joint, prior)
    return joint / joint.sum(), is_possible


def drawn(key: Array, probabilities: Array, count: int) -> Array:
    """Returns `count` states, in which each has its share to within one."""
    return systematic(key, jnp.log(probabilities), count)


def shares(problem: TabularProblem, states: Array) -> Array:
    """Returns the probabilities that equally weighted states stand for."""
    return jnp.zeros_like(problem.start_probabilities()).at[states].add(1) / len(states)
