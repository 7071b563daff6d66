"""The three problems with other objectives, against the definitions that their papers give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import advt_jax as aj
from advt_problems.lightdark10 import State

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sourcefinding", "constrainedlightdark", "constrainedvdptag"])
def test_check_finds_no_error(name):
    assert aj.check(aj.make_problem(name)).errors == []


def test_the_source_is_read_by_its_log_intensity():
    source = jnp.array([0.2, 0.6])
    score = aj.make_problem("sourcefinding").log_likelihood(1.0, source, jnp.array([0.5, 0.2]), source)
    assert score == pytest.approx(norm.logpdf(1.0, np.log(0.1 + 1 / 0.2501), 0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("position", "move", "reward", "cost"), [(11.9, 5, -1, 0), (12.0, -10, -1, 1), (0.9, 0, 100, 0), (13.0, 0, -100, 1)]
)
def test_the_cliff_costs_when_it_is_left(position, move, reward, cost):
    problem, action = aj.make_problem("constrainedlightdark"), jnp.array([float(move)])
    state = State(jnp.asarray(position), jnp.bool_(False))
    step = state, action, problem.transition(KEY, state, action)
    assert (problem.reward(*step), problem.constraint_cost(*step)) == (reward, cost)
    assert problem.log_likelihood(9.0, *step) == pytest.approx(
        norm.logpdf(9, position + move, abs(position + move - 10) / np.sqrt(2) + 0.01), rel=1e-5
    )


def test_constrained_tag_has_no_barrier_and_a_look_is_a_cost():
    state, look = jnp.array([1.0, -0.2, 3.0, 3.0]), jnp.array([np.pi / 2, 1])
    free, barred = aj.make_problem("constrainedvdptag"), aj.make_problem("vdptag")
    moved = free.transition(KEY, state, look)
    np.testing.assert_allclose(moved[:2], [1, 0.3], atol=1e-5)
    assert barred.transition(KEY, state, look)[1] < 0
    assert (free.reward(state, look, moved), free.constraint_cost(state, look, moved)) == (-1, 1)
