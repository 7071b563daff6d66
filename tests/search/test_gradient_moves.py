"""`advt-wide` follows a model's gradient where it has one, and needs none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.wide.plans.moves import EVERY, with_gradient
from tests.planning.test_awkward_problems import variant
from tests.search.test_wide import KEY

LEAST_COST = 0.618  # By the Riccati equation. The best first move is 0.618 too.


class Regulator(aj.Problem):
    """Each entry is steered to 0, at a cost of its squared place and move."""

    action_space = aj.Box([-1.0] * 2, [1.0] * 2)
    horizon, discount = 20, 1.0

    def initial_state(self, key):
        return (-1.0) ** jnp.arange(self.action_space.size)

    def transition(self, key, state, action):
        return state + action

    def observe(self, key, state, action, next_state):
        return jnp.int32(0)

    def reward(self, state, action, next_state):
        return -(next_state**2).mean() - (action**2).mean()

    def terminal(self, state):
        return False


def played(problem):
    return aj.evaluate(problem, aj.make_solver("advt-wide", problem, particles=8), episodes=4)


@pytest.mark.parametrize(("size", "bound"), [(30, 60.0), pytest.param(100, 1.0, marks=pytest.mark.slow)])
def test_many_actuators_and_roomy_bounds_do_no_harm(size, bound):
    result = played(variant(Regulator, action_space=aj.Box([-bound] * size, [bound] * size)))
    assert LEAST_COST - 1e-3 < -result.mean_return < 1.1 * LEAST_COST
    assert result.gradients and "gradients     used" in result.summary()


@pytest.mark.slow
def test_a_misleading_gradient_only_loses_to_the_random_moves():
    def transition(self, key, state, action):
        return state + 2 * jax.lax.stop_gradient(action) - action  # Its derivative has the wrong sign.

    assert -played(variant(Regulator, transition=transition)).mean_return < 1.3  # Doing nothing costs 20.


def halved_until_small(self, key, state, action):
    return jax.lax.while_loop(lambda moved: jnp.abs(moved).max() > 2, lambda moved: moved / 2, state + action)


def by_callback(self, key, state, action):
    return jax.pure_callback(
        np.add, jax.ShapeDtypeStruct((2,), jnp.float32), state, action, vmap_method="broadcast_all"
    )


def paid_near_the_origin(self, state, action, next_state):
    return jnp.where(jnp.abs(next_state).max() < 0.1, 1.0, 0.0)


@pytest.mark.parametrize(
    ("changes", "is_used"),
    [
        ({}, True),
        ({"transition": halved_until_small}, False),
        ({"transition": by_callback}, False),
        ({"reward": paid_near_the_origin}, False),
        ({"reward": paid_near_the_origin, "heuristic": lambda self, key, state: -jnp.abs(state).sum()}, True),
        ({"action_space": aj.Product(aj.Choice(3), aj.Choice(3))}, False),
        ({"allowed": lambda self, state, action: action[0] < 0.9}, True),
    ],
)
def test_it_finds_out_whether_there_is_a_gradient(changes, is_used):
    problem = variant(Regulator, **changes)
    solver = aj.make_solver("advt-wide", problem, particles=8)
    assert solver.uses_gradients(problem) == is_used
    jax.eval_shape(lambda key: aj.plan(problem, solver, aj.init(problem, solver, key), key), jax.random.key(0))


def test_a_gradient_that_is_no_number_or_points_out_of_bounds_leaves_the_random_moves():
    space, variations = Regulator.action_space, jax.random.uniform(KEY, (2, 4, 3, 48)).at[..., 0].set(1.0)
    gradient = jnp.broadcast_to(jnp.array([np.nan, np.inf, 1.0, -1.0])[:, None], (2, 4, 3))
    moved = with_gradient(KEY, space, variations, gradient, jnp.zeros((2, 4, 3)))
    np.testing.assert_array_equal(moved[:, :3], variations[:, :3])
    steps = 1 - moved[0, 3, 0, 1::EVERY]
    assert np.all(steps > 0) and steps.max() / steps.min() > 5000
