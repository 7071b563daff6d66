import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import advt_jax as aj
from advt_jax.geometry.cell import Cell, Walls
from advt_jax.geometry.diameter import enclosing_radius, relative_diameter
from advt_jax.geometry.rectangles import halve
from advt_jax.geometry.sampling import hit_and_run, pull_toward, random_directions

KEY = jax.random.key(0)
SPACES = {
    "square": aj.Box([-1, 0], [1, 1e4]),
    "cube": aj.Box([0] * 5, [1] * 5),
    "circle": aj.Angle(),
    "cylinder": aj.Product(aj.Angle(), aj.Box(0, 1)),
    "taxicab": aj.Metric(aj.Box([0, 0], [1, 1]), lambda a, b: jnp.abs(a - b).sum()),
}


def samples(space, count, seed=0):
    return jax.vmap(space.sample)(jax.random.split(jax.random.key(seed), count))


def some_cell(space, walls=3, bisect=False):
    """A site, and its cell among a few others."""
    sites = samples(space, walls + 1, seed=5)
    chain = Walls(jnp.int32(1), lambda index: index <= walls, lambda index: (sites[0], sites[index], index + 1))
    return sites[0], Cell(space, chain, bisect)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
def test_hit_and_run_is_uniform(name):
    space = SPACES[name]
    site, cell = some_cell(space)
    walked = jax.jit(jax.vmap(lambda key: hit_and_run(key, cell.gathered(), site, 80)))(jax.random.split(KEY, 1500))
    drawn = samples(space, 40_000, seed=1)
    drawn = drawn[jax.vmap(cell.contains)(drawn)]
    assert jax.vmap(cell.contains)(walked).mean() > 0.999
    to_site = jax.vmap(space.distance, (0, None))
    for feature in [*(lambda x, i=i: x[:, i] for i in range(space.size)), lambda x: to_site(x, site)]:
        assert stats.ks_2samp(feature(walked), feature(drawn)).pvalue > 1e-3


@pytest.mark.parametrize(("name", "walls"), [("square", 3), ("cube", 6), ("cube", 50), ("circle", 3)])
def test_bisection_equals_the_closed_form(name, walls):
    space = SPACES[name]
    (site, exact), (_, bisected) = some_cell(space, walls), some_cell(space, walls, bisect=True)
    assert exact.closed_form
    assert not bisected.closed_form
    directions = random_directions(KEY, space, 200)
    chords = [
        np.array(jax.vmap(lambda d, c=cell: c.chord(site, d))(directions))
        for cell in (exact, exact.gathered(), bisected)
    ]
    limits = np.abs(jax.vmap(lambda direction: Cell(space).chord(site, direction))(directions))
    np.testing.assert_allclose(chords[0], chords[1], rtol=1e-3)
    assert np.all(np.abs(chords[0] - chords[2]) <= 1.1e-3 * limits)


@pytest.mark.parametrize(("size", "count"), [(2, 6), (2, 20), (3, 20), (6, 6), (6, 30), (12, 6), (12, 20), (50, 12)])
def test_enclosing_ball_is_within_five_percent(size, count):
    random = np.random.default_rng(size + count)
    for stretch in np.linspace(0, 1, 12):
        points = random.normal(size=(count, size)) * random.lognormal(0, stretch, size)
        exact = optimize.minimize(
            lambda ball: ball[0],
            np.append(np.sum(np.ptp(points, axis=0) ** 2), points.mean(0)),
            constraints={"type": "ineq", "fun": lambda ball, p=points: ball[0] - ((p - ball[1:]) ** 2).sum(1)},
        )
        assert jax.jit(enclosing_radius)(points) == pytest.approx(np.sqrt(exact.fun), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
def test_diameter_approaches_the_farthest_pair(name):
    space = SPACES[name]
    site, cell = some_cell(space)
    inside = samples(space, 8000)
    inside = inside[jax.vmap(cell.contains)(inside)][:1500]
    farthest = jax.vmap(jax.vmap(space.distance, (0, None)), (None, 0))(inside, inside).max() / space.diameter
    assert relative_diameter(cell, site, random_directions(KEY, space, 1000)) == pytest.approx(
        float(farthest), rel=0.15
    )


def test_the_pull_stops_at_the_boundary():
    cell = Cell(aj.Box([-1, -1], [1, 1])).with_wall(jnp.array([0.8, 0]), jnp.array([0.0, 0]))
    np.testing.assert_allclose(pull_toward(cell, jnp.array([0.8, 0.8]), jnp.zeros(2), 1.0), [0.4, 0.4], atol=1e-6)
    np.testing.assert_allclose(
        pull_toward(cell, jnp.array([0.8, 0.8]), jnp.array([0.6, 0]), 0.5), [0.7, 0.4], atol=1e-6
    )


def test_rectangles_are_halved_along_the_longest_side():
    space, action = aj.Box([0, 0, 0], [1, 1, 1]), np.array([0.3, 0.9, 0.55])
    low, high = np.zeros(3), np.ones(3)
    for halvings in range(8):
        axis = np.argmax(high - low)
        middle, other_low, other_high = (low[axis] + high[axis]) / 2, low.copy(), high.copy()
        (high if action[axis] < middle else low)[axis] = middle
        (other_low if action[axis] < middle else other_high)[axis] = middle
        other, diameter = halve(jax.random.key(halvings), space, jnp.array(action), jnp.int32(halvings))
        assert np.all((other_low < other) & (other < other_high))
        assert diameter == pytest.approx(np.linalg.norm(high - low) / np.sqrt(3))
