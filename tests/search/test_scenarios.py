"""Simulations that carry many states, and the cross-entropy rounds that score actions on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.geometry.cross_entropy import cross_entropy
from advt_jax.search.sequential.tree import ROOT
from tests.search.test_rules import KEY, grow, used, widened
from tests.toys import Linear, Target


class Valued(Linear):
    def heuristic(self, key, state):
        return 5 * state


class Wide(Target):
    action_space = aj.Box([-1.0] * 8, [1.0] * 8)


def test_scenarios_score_an_action_by_its_expected_gain():
    for weight in 1, 0.2:
        solver = aj.Solver(simulations=200, max_depth=1, scenarios=256, refinement=0, particles=20_000)
        tree, _ = grow(Valued(), solver.replace(heuristic_weight=weight))
        action = used(tree.actions, "action")[0, 0]
        expected = -(action**2 + 0.8**2 + 0.3**2) + 0.95 * weight * 5 * action
        assert used(tree.actions, "value")[0] == pytest.approx(expected, abs=0.06)


def test_scenarios_widen_on_observations_and_store_no_particles():
    problem = Linear()
    widening = {"observation_factor": 1.3, "observation_exponent": 0.25}
    tree, _ = grow(problem, aj.make_solver("advt-plus", problem, simulations=300, max_depth=2, **widening))
    at_root = used(tree.actions, "node") == ROOT
    children, visits = used(tree.actions, "child_count")[at_root], used(tree.actions, "visits")[at_root]
    assert children.tolist() == [widened(n, 1.3, 0.25) for n in visits]
    assert len(used(tree.particles, "node")) == 0


def maximise(space, score):
    first = jax.vmap(space.sample)(jax.random.split(KEY, 64))
    return cross_entropy(KEY, space, score, first, 60)


def test_cross_entropy_follows_a_narrow_valley_under_common_noise():
    def score(number, action):
        luck = 100 * jax.random.normal(jax.random.fold_in(KEY, number))
        return luck - 100 * jnp.sum(jnp.diff(action) ** 2) - jnp.sum((action - 0.6) ** 2)

    np.testing.assert_allclose(maximise(aj.Box([-1.0] * 6, [1.0] * 6), score), 0.6, atol=0.02)


def test_cross_entropy_wraps_angles_picks_choices_and_shuns_nan():
    def score(number, action):
        return jnp.where(action[1] == 0, jnp.nan, jnp.cos(action[0] - 0.01) + (action[1] == 2))

    space = aj.Product(aj.Angle(), aj.Choice(4))
    best = maximise(space, score)
    assert space.contains(best)
    assert best[1] == 2
    assert np.cos(best[0] - 0.01) > 0.9999


@pytest.mark.slow
def test_the_suggestion_is_the_roots_second_action():
    problem = Wide()
    solver = aj.make_solver("advt-plus", problem, simulations=60, max_depth=1, rounds=40, min_visits=1)
    errors = np.abs(used(grow(problem, solver)[0].actions, "action") - 0.4).max(axis=1)
    assert errors[0] > 0.2
    assert errors[1] < 0.02
