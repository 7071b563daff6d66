import jax
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning.recording import Recording
from tests.toys import Peek


@pytest.mark.parametrize("name", ["pushbox2d", "pushbox3d", "parking3d", "vdptag", "sensorplacement6"])
def test_each_family_draws_its_path_and_belief(name, tmp_path):
    problem = aj.make_problem(name)
    draws = np.asarray(jax.vmap(problem.initial_state)(jax.random.split(jax.random.key(0), 60)))
    actions = np.zeros((2, problem.action_space.size))
    recording = Recording(problem, draws[:3], draws.reshape(3, 20, -1), actions, np.zeros(2), np.zeros(2), [], [])
    (axes,) = aj.show(recording, tmp_path / "scene.png", step=2).axes
    sizes = {line.get_label(): len(line.get_xdata()) for line in axes.lines}
    assert sizes["belief"] == 20
    assert 3 in sizes.values()
    assert (tmp_path / "scene.png").read_bytes().startswith(b"\x89PNG")


def test_cells_show_the_roots_values():
    recording = aj.record(Peek(), aj.Solver(simulations=500, max_depth=2))
    axes = next(axes for axes in aj.show(recording, step=0, cells=True).axes if axes.get_title() == "cells for step 1")
    shown = np.unique(axes.images[0].get_array())
    assert len(shown) > 5
    assert set(shown) <= set(recording.explanations[0].values)
