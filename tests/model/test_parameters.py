import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from tests.toys import Linear


def test_floats_are_leaves_and_sizes_are_static():
    assert jax.tree.leaves(Linear(decay=1)) == [0.95, 1.0, 0.3, 0.5]
    assert jax.tree.structure(Linear(decay=0.1)) == jax.tree.structure(Linear())
    assert jax.tree.structure(Linear(horizon=3)) != jax.tree.structure(Linear())


def test_vmap_and_grad_reach_parameters():
    def move(problem):
        return problem.transition(jax.random.key(0), 2.0, jnp.zeros(1))

    assert jax.grad(move)(Linear()).decay == 2
    moved = jax.vmap(lambda decay: move(Linear(decay=decay, process_noise=0)))(jnp.array([1.0, 3.0]))
    assert moved.tolist() == [2, 6]


def test_own_constructors_and_dataclasses():
    class Built(Linear):
        def __init__(self, gain):
            self.gain, self.table, self.names = gain, np.ones(3), ["a"]

    @dataclasses.dataclass(frozen=True)
    class Declared(Linear):
        gain: float = 2.0

    assert jax.jit(lambda problem: problem.gain * problem.table.sum())(Built(2.0)) == 6
    assert jax.jit(lambda problem: problem.gain)(Declared(3.0).replace(decay=0)) == 3


def test_names_variants_and_files(tmp_path):
    problem = aj.make_problem("Parking_2-D", variant="paper")
    assert problem.terrain_accuracy == 0.7
    assert aj.make_problem("parking2d", variant="paper", terrain_accuracy=0.8).terrain_accuracy == 0.8
    assert isinstance(aj.make_problem("tests.toys:Linear"), Linear)
    (tmp_path / "mine.py").write_text("from tests.toys import Linear\nclass Mine(Linear):\n    decay = 0.1\n")
    assert aj.make_problem(f"{tmp_path}/mine.py:mine").decay == 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: aj.make_problem("pushbx2d"), "did you mean 'pushbox2d'"),
        (lambda: aj.make_problem("pushbox2d", variant="papr"), "did you mean 'paper'"),
        (lambda: aj.make_problem("pushbox2d", push_nose=1), "did you mean 'push_noise'"),
        (lambda: aj.make_problem("parking2d", terrain_accuracy=2), "terrain_accuracy must be from 0 to 1"),
        (lambda: aj.make_problem("missing.py:Mine"), "no file"),
        (lambda: Linear(discount=1.5), "discount must be from 0 to 1"),
        (lambda: Linear(horizon=2.5), "whole number"),
        (lambda: Linear(decay=float("nan")), "finite number"),
        (lambda: aj.make_solver("pomcpw", Linear()), "did you mean 'pomcpow'"),
        (lambda: aj.make_solver("advt", Linear(), simulations=0), "simulations must be at least 1"),
        (lambda: aj.make_solver("advt", Linear(), refinment=1), "did you mean 'refinement'"),
    ],
)
def test_bad_names_and_values(make, message):
    with pytest.raises(aj.InputError, match=message):
        make()
