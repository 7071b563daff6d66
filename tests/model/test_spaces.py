import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import advt_jax as aj

MIXED = aj.Product(aj.Box([-1.0, 0.0], [1.0, 1e6]), aj.Angle(-math.pi, math.pi), aj.Choice([0.5, -2.0, 7.0]))


def test_samples_are_uniform():
    actions = np.asarray(jax.vmap(MIXED.sample)(jax.random.split(jax.random.key(0), 3000)))
    for entry in range(3):
        assert stats.kstest(actions[:, entry], stats.uniform(MIXED.low[entry], MIXED.width[entry]).cdf).pvalue > 1e-3
    options, counts = np.unique(actions[:, 3], return_counts=True)
    assert options.tolist() == [-2.0, 0.5, 7.0]
    assert stats.chisquare(counts).pvalue > 1e-3


@given(st.lists(st.floats(-1e7, 1e7, width=32), min_size=4, max_size=4))
def test_clip_lands_in_the_space(values):
    assert MIXED.contains(MIXED.clip(jnp.array(values)))


def test_clip_keeps_members_and_wraps_angles():
    action = MIXED.sample(jax.random.key(1))
    assert np.array_equal(MIXED.clip(action), action)
    np.testing.assert_allclose(MIXED.clip([0, 5, 4.0, 3.0]), [0, 5, 4 - 2 * math.pi, 0.5], atol=1e-6)


def test_distance_wraps_and_ignores_units():
    assert aj.Angle().distance(jnp.array([0.1]), jnp.array([2 * math.pi - 0.1])) == pytest.approx(0.1 / math.pi, 1e-4)
    box = aj.Box([0, 0], [1e-3, 1e3])
    assert box.distance(jnp.zeros(2), jnp.array([1e-3, 0])) == pytest.approx(
        box.distance(jnp.zeros(2), jnp.array([0, 1e3]))
    )


def test_own_metric_inside_a_product():
    taxicab = aj.Metric(aj.Box([0, 0], [1, 2]), lambda a, b: jnp.abs(a - b).sum())
    assert taxicab.diameter == pytest.approx(3)
    assert aj.Product(aj.Box(0, 1), taxicab).distance(jnp.zeros(3), jnp.array([0, 1.0, 2.0])) == pytest.approx(3)


def test_choices_cycle_through_every_combination():
    space, seen = aj.Product(aj.Choice(2), aj.Choice(3)), set()
    action = jnp.zeros(2)
    for _ in range(6):
        action = space.next_choices(action, action)
        seen.add(tuple(action.tolist()))
    assert len(seen) == space.choice_count == 6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: aj.Box([0, 2], [1, 1]), "entry 1 are reversed"),
        (lambda: aj.Box([0], [1, 1]), "as many"),
        (lambda: aj.Box([0], [np.inf]), "finite"),
        (lambda: aj.Angle(1, 0), "reversed"),
        (lambda: aj.Choice(0), "options"),
        (lambda: aj.Product([aj.Angle()]), "one or more spaces"),
    ],
)
def test_bad_spaces(make, message):
    with pytest.raises(aj.InputError, match=message):
        make()


@pytest.mark.parametrize("count", [8, 500])
def test_a_choice_clips_to_the_nearest_option_and_to_the_lower_of_two(count):
    space = aj.Choice(np.arange(count) ** 2)
    values = np.array([-3, 0, 2.5, 2.6, 36, 42, 43, 1e9])[:, None]
    assert jax.vmap(space.clip)(values)[:, 0].tolist() == [0, 0, 1, 4, 36, 36, 49, (count - 1) ** 2]
