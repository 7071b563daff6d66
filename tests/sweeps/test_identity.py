"""Whatever a model reads belongs to its identity: in results folders, saved agents and guides."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.sweeps.specifying.specification import read_specification
from tests.commands import lines
from tests.toys import Needle
from tests.xla.random_models import random_guide

BLIND = aj.Policy(particles=4, refresh_below=0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Terrain:
    heights: np.ndarray


class Simulator:
    def __init__(self, pay):
        self.pay = pay

    def step(self, state):
        return np.float32(self.pay)


def holding(name, value, read):
    class Held(Needle):
        horizon = 1
        size: int = 1

        def reward(self, state, action, next_state):
            return read(getattr(self, name), state) * jnp.ones(self.size).sum()

    problem = Held()
    setattr(problem, name, value)
    return problem


def middle(pay):
    return np.where(np.arange(5000) == 2500, pay, 0.0)


def called(function, state):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), "float32"), state, vmap_method="sequential")


HIDING_PLACES = {
    "a private float": lambda pay: holding("_pay", pay, lambda value, _: value),
    "a private array": lambda pay: holding("_table", middle(pay), lambda value, _: value[2500]),
    "a pytree class": lambda pay: holding("terrain", Terrain(middle(pay)), lambda value, _: value.heights[2500]),
    "a list of those": lambda pay: holding("maps", [Terrain(middle(pay))], lambda value, _: value[0].heights[2500]),
    "another problem": lambda pay: holding("inner", holding("_pay", pay, None), lambda value, _: value._pay),
    "a simulator": lambda pay: holding("_outside", Simulator(pay), lambda value, state: called(value.step, state)),
}


def run(problem, folder, **keys):
    return aj.sweep({"problems": [problem], "solvers": [BLIND], "episodes": 1} | keys, folder)


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_folder_refuses_a_changed_constant_wherever_it_lives(place, tmp_path):
    make = HIDING_PLACES[place]
    run(make(1.0), tmp_path)
    with pytest.raises(aj.InputError, match=r"ha(ve|s) changed"):
        run(make(100.0), tmp_path, episodes=2)
    assert run(make(1.0), tmp_path, episodes=2)[0].returns.tolist() == [1, 1]


def test_a_value_that_nothing_reads_does_not_count():
    def identity(noted):
        return read_specification({"problems": [holding("_noted", noted, lambda *_: 1.0)]}).cells[0].id

    assert identity(1.0) == identity(2.0)


def test_the_weights_of_a_policy_count(tmp_path):
    def policy(gain):
        function = jax.tree_util.Partial(functools.partial(lambda gain, key, particles: gain), np.float32([gain]))
        return aj.Policy(function, name="linear", particles=4, refresh_below=0)

    run(Needle(horizon=1), tmp_path, solvers=[policy(0.1)])
    with pytest.raises(aj.InputError, match=r"the values in solver\._function have changed"):
        run(Needle(horizon=1), tmp_path, solvers=[policy(0.9)])


@pytest.mark.parametrize(("axis", "first", "second"), [("particles", 4, 5), ("size", 1, 2), ("horizon", 1, 2)])
def test_a_new_whole_number_in_the_grid_hides_no_change(axis, first, second, tmp_path):
    def paying(pay):
        return holding("_unused", None, lambda *_: pay)

    run(paying(1.0), tmp_path, grid={axis: [first]})
    with pytest.raises(aj.InputError, match="what its reward computes has changed"):
        run(paying(100.0), tmp_path, grid={axis: [second]})
    run(paying(1.0), tmp_path, grid={axis: [second]})
    assert lines(tmp_path) == 2


def test_a_constant_may_follow_a_grid_value(tmp_path):
    class Derived(Needle):
        horizon = 1
        pay: float = 1.0

        def validate(self):
            self._table = self.pay * np.ones(3)

        def reward(self, state, action, next_state):
            return self._table[1]

    run(Derived(), tmp_path, grid={"pay": [1]})
    assert [result.mean_return for result in run(Derived(), tmp_path, grid={"pay": [1, 2]})] == [1, 2]


def test_a_new_solver_on_a_changed_model_warns(tmp_path):
    make = HIDING_PLACES["a private array"]
    run(make(1.0), tmp_path)
    with pytest.warns(aj.AdvtWarning, match="meets another model"):
        run(make(100.0), tmp_path, solvers=[BLIND.replace(name="second")])


@pytest.mark.parametrize("place", ["a private array", "a pytree class"])
def test_guides_and_agents_notice_too(place, tmp_path):
    make = HIDING_PLACES[place]
    aj.Agent(make(1.0), BLIND).save(tmp_path / "agent.npz")
    random_guide(make(1.0), 0).save(tmp_path / "guide.npz")
    for load, file in (aj.Agent.load, "agent.npz"), (aj.Guide.load, "guide.npz"):
        with warnings.catch_warnings(action="error"):
            load(tmp_path / file, make(1.0))
        with pytest.warns(aj.AdvtWarning, match="holds other values| was "):
            load(tmp_path / file, make(100.0))
