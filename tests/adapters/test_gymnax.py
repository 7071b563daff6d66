import copy
import pickle

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import advt_jax as aj
from advt_jax.adapters.gymnax import from_gymnax
from tests.commands import as_a_user
from tests.stored.models import upright

KEY = jax.random.key(0)
CONTINUOUS = {
    "Pendulum-v1": "g",
    "MountainCarContinuous-v0": "gravity",
    "Reacher-misc": "torque_scale",
    "Swimmer-misc": "dt",
    "PointRobot-misc": "circle_radius",
}
"""Each with a parameter that the return depends on."""


def everything(key, state):
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state))[0]


def finite_differences(function, point, step=1e-6):
    return [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]


@pytest.mark.parametrize(("name", "change"), [("Pendulum-v1", {"g": 3.0}), ("CartPole-v1", {"gravity": 3.0})])
def test_a_gymnax_problem_steps_as_its_environment(name, change):
    environment, params = gymnax.make(name)
    problem = from_gymnax(name, lambda key, state: state.theta > 0).replace(**change)
    state = problem.initial_state(KEY)
    moved = problem.transition(KEY, state, jnp.ones(1))
    _, wanted, reward, *_ = environment.step_env(KEY, state["state"], jnp.int32(1), params.replace(**change))
    np.testing.assert_allclose(moved["state"].theta_dot, wanted.theta_dot, 1e-6)
    assert problem.reward(state, jnp.ones(1), moved) == pytest.approx(reward)
    assert problem.horizon == params.max_steps_in_episode


def test_the_list_of_continuous_environments_is_whole():
    names = [name for name in gymnax.registered_envs if "MNIST" not in name]  # That one would fetch its data.
    spaces = {name: environment.action_space(params) for name in names for environment, params in [gymnax.make(name)]}
    assert {name for name in names if isinstance(spaces[name], gymnax.environments.spaces.Box)} == set(CONTINUOUS)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_gradients_match_finite_differences_in_float64(name):
    params = gymnax.make(name)[1]
    params = params.replace(dense_reward=True) if name == "PointRobot-misc" else params
    with jax.enable_x64():
        problem, parameter = from_gymnax(name, everything, params=params), CONTINUOUS[name]
        space = problem.action_space

        @jax.jit
        def value(point):
            """The policy feeds the state back, so that even a reward on actions alone depends on the dynamics."""
            model = problem.replace(**{parameter: point[0]})
            starts = jax.vmap(model.initial_state)(jax.random.split(KEY, 2))
            return aj.expected_return(
                model, starts, lambda step, seen: space.high * jnp.sin(point[1:] + seen.sum()) / 2, KEY, steps=6
            )

        point = np.array([getattr(problem, parameter), *[0.3] * space.size])
        slopes = jax.grad(value)(point)
        np.testing.assert_allclose(slopes, finite_differences(value, point), rtol=1e-4)
        assert np.all(slopes != 0)
        assert aj.make_solver("advt-plus", problem).scenarios > 1  # It checks that the state keeps its types.


def test_gradients_pass_an_environment_that_cannot_lift_its_own_stop():
    problem = from_gymnax("CartPole-v1", everything)

    def speed(point):
        model = problem.replace(force_mag=point[0])
        return model.transition(KEY, model.initial_state(KEY), jnp.ones(1))["state"].x_dot

    np.testing.assert_allclose(jax.grad(speed)(jnp.array([10.0])), finite_differences(speed, np.array([10.0]), 1), 1e-3)


def test_bounds_follow_the_parameters_that_set_them():
    pendulum = from_gymnax("Pendulum-v1", upright).replace(horizon=3)
    strong = pendulum.replace(max_torque=10)
    assert (pendulum.action_space.high, strong.action_space.high, strong.replace(g=1).action_space.low) == (2, 10, -10)
    car = from_gymnax("MountainCarContinuous-v0", everything).replace(min_action=-0.5).replace(max_action=3)
    assert (car.action_space.low, car.action_space.high) == (-0.5, 3)
    with pytest.raises(aj.InputError, match="max_torque sets the bounds"):
        jax.vmap(lambda torque: pendulum.replace(max_torque=torque).g)(jnp.ones(2))

    push = aj.Policy(lambda key, particles: 9.0, particles=8, refresh_below=0)
    recording = aj.record(strong, push, world=pendulum)  # The real motor is weaker than the planner thinks.
    assert (recording.actions[0], recording.states["state"].last_u[1]) == (9, 2)
    assert np.all(recording.particles["state"].last_u[1] == 9)


def test_a_problem_pickles_into_another_process(tmp_path):
    problem = from_gymnax("Pendulum-v1", upright, discount=1).replace(max_torque=3)
    for twin in pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem):
        assert jax.tree.structure(twin) == jax.tree.structure(problem)  # So it compiles nothing.
    (tmp_path / "problem").write_bytes(pickle.dumps(problem))
    code = "import pickle, sys; p = pickle.load(open(sys.argv[1], 'rb')); print(p, p.action_space.high)"
    assert as_a_user("-c", code, tmp_path / "problem").strip() == f"{problem} [3.]"


def test_the_discount_a_known_start_and_a_first_reading_are_passed_on():
    assert from_gymnax("Pendulum-v1", upright).discount == 1  # So a return is the environment's own.
    assert from_gymnax("Pendulum-v1", upright, discount=0.9).discount == 0.9
    problem = from_gymnax("Pendulum-v1", upright, discount=1, known="theta_dot", observes_start=True)
    recording = aj.record(problem.replace(horizon=1), aj.Policy(particles=100))
    truth, belief = recording.states["state"], recording.particles["state"]
    assert problem.discount == 1
    assert np.all(belief.theta_dot[0] == truth.theta_dot[0])
    assert np.all(upright(KEY, belief)[0] == upright(KEY, truth)[0])
    assert belief.theta[0].std() > 0.5
    with pytest.raises(aj.InputError, match="did you mean 'theta_dot'"):
        from_gymnax("Pendulum-v1", upright, known="theta_dt")
