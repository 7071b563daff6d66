import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import advt_jax as aj
from advt_jax.model.registry import registered
from advt_jax.planning.recording import Recording
from tests.toys import Peek


def picture(problem, states, particles):
    figure = Figure(figsize=(3, 3))
    axes, canvas = figure.subplots(), FigureCanvasAgg(figure)
    problem.draw(axes, states, particles)
    assert not (axes.get_autoscalex_on() or axes.get_autoscaley_on())  # Or a film would shake.
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def walks(problem, count):
    """Three states each, with the walks second."""

    def walk(key):
        keys = jax.random.split(key, 5)
        states = [problem.initial_state(keys[0])]
        for step in 1, 3:
            states.append(problem.transition(keys[step], states[-1], problem.action_space.sample(keys[step + 1])))
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    return jax.device_get(jax.jit(jax.vmap(walk, out_axes=1))(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize("name", sorted(registered()))
def test_every_bundled_problem_draws_its_state_and_its_belief(name):
    problem = aj.make_problem(name)
    drawn = walks(problem, 40)

    def part(*index):
        return jax.tree.map(lambda leaf: leaf[index], drawn)

    path, belief = part(slice(None), 0), part(2, slice(20))
    first = picture(problem, path, belief)
    assert any((picture(problem, part(slice(None), other), belief) != first).any() for other in range(1, 9))
    assert (picture(problem, path, part(2, slice(20, 23))) != first).any()


def test_a_scene_has_the_path_so_far_and_the_belief_of_its_step(tmp_path):
    problem = aj.make_problem("pushbox2d")
    draws = np.asarray(jax.vmap(problem.initial_state)(jax.random.split(jax.random.key(0), 60)))
    actions = np.zeros((2, problem.action_space.size))
    recording = Recording(problem, draws[:3], draws.reshape(3, 20, -1), actions, np.zeros(2), np.zeros(2), [], [])
    (axes,) = aj.show(recording, tmp_path / "scene.png", step=1).axes
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_array_equal(lines["belief"], draws[20:40, 2:])
    np.testing.assert_array_equal(lines["robot"], draws[:2, :2])
    assert (tmp_path / "scene.png").read_bytes().startswith(b"\x89PNG")


def test_cells_show_the_roots_values():
    recording = aj.record(Peek(), aj.Solver(simulations=500, max_depth=2))
    axes = next(axes for axes in aj.show(recording, step=0, cells=True).axes if axes.get_title() == "cells for step 1")
    shown = np.unique(axes.images[0].get_array())
    assert len(shown) > 5
    assert set(shown) <= set(recording.explanations[0].values)


def test_a_planner_with_a_budget_and_no_tree_is_recorded_and_drawn():
    recording = aj.record(Peek(), aj.make_solver("mppi", Peek(), simulations=256))
    assert len(recording.actions) > 0 and recording.explanations == []
    assert aj.show(recording).axes
    with pytest.raises(aj.InputError, match="no tree was searched"):
        aj.show(recording, cells=True)
