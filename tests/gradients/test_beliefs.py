"""Gradients through a belief, and policies that remember."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize

import advt_jax as aj
from tests.design.models import Dart
from tests.toys import Linear, Needle, kalman

KEY, READINGS = jax.random.key(0), np.array([1.2, 0.9, 0.2], np.float32)
MOMENTS = aj.Policy(lambda key, particles: particles.mean()[None], particles=40_000, refresh_below=0)


def moments(problem, key, solver=MOMENTS, readings=READINGS):
    def step(state, inputs):
        return aj.update(problem, solver, state, inputs[0], jnp.array([0.1]), inputs[1])[0], None

    state = jax.lax.scan(step, aj.init(problem, solver, key), (jax.random.split(key, len(readings)), readings))[0]
    return jnp.stack([aj.plan(problem, solver, state, KEY)[0][0], state.belief.particles.var()])


@pytest.mark.parametrize("differentiate", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_the_gradient_of_several_updates_is_kalmans(differentiate):
    def of(values, key):
        found = moments(Linear(decay=values[0], process_noise=values[1], sensor_noise=values[2]), key)
        return found, found

    values = np.array([0.8, 0.3, 0.5])
    runs = jax.jit(jax.vmap(differentiate(of, has_aux=True), (None, 0)))(values, jax.random.split(KEY, 8))
    slopes, found = (each.mean(axis=0) for each in runs)
    exact = optimize.approx_fprime(values, lambda values: np.array(kalman(*values, [0.1] * 3, READINGS)[:2]), 1e-6)
    np.testing.assert_allclose(slopes, exact, atol=0.02)
    np.testing.assert_allclose(found, kalman(*values, [0.1] * 3, READINGS)[:2], atol=0.01)


@pytest.mark.slow
def test_a_gradient_through_a_rebuild_is_refused_by_name():
    def mean(noise):
        problem, solver = Linear(sensor_noise=noise), aj.Policy(particles=500)
        return aj.update(problem, solver, aj.init(problem, solver, KEY), KEY, [0.0], 0.5)[0].belief.particles.mean()

    assert jax.grad(mean)(1.0) < 0
    for slope in jax.grad(mean), jax.jit(jax.grad(mean)):
        with pytest.raises(Exception, match="its rebuild has no gradient"):
            slope(0.01).block_until_ready()
            jax.effects_barrier()


def test_what_has_no_gradient_is_refused_by_name():
    def through_a_search(problem):
        solver = aj.make_solver("advt-wide", Linear(), particles=16)
        return aj.plan(problem, solver, aj.init(Linear(), solver, KEY), KEY)[0][0]

    def through_an_update(problem, reading):
        solver = aj.Policy(particles=16, refresh_below=0)
        state = aj.update(problem, solver, aj.init(problem, solver, KEY), KEY, [0.0], reading)[0]
        return 1.0 * state.belief.particles.sum()

    for function, arguments, message in (
        (through_a_search, [Linear()], "tree search can't be differentiated"),
        (through_an_update, [Needle(), True], "no log_likelihood"),
        (through_an_update, [aj.make_problem("tiger"), 0], "whole numbers"),
        (through_an_update, [Dart(), 0.0], "moves an edge"),
    ):
        with pytest.raises(aj.InputError, match=message):
            jax.make_jaxpr(jax.grad(function))(*arguments)


class LightDark(aj.Problem):
    """End at 0. The place is unknown by about 1, and can be read only near the light at 4."""

    action_space = aj.Box([-5.0], [5.0])
    discount = 1.0

    def initial_state(self, key):
        return jnp.array([jax.random.normal(key), 0])

    def transition(self, key, state, action):
        return state + jnp.array([action[0], 1])

    def noise(self, state):
        return 0.2 + 0.2 * (state[0] - 4) ** 2

    def observe(self, key, state, action, next_state):
        return next_state[0] + self.noise(next_state) * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, next_state[0], self.noise(next_state))

    def reward(self, state, action, next_state):
        return -0.002 * action[0] ** 2 - (next_state[1] == 4) * next_state[0] ** 2

    def terminal(self, state):
        return False


def on_the_belief(table, step, particles):
    return table[step, :1] - table[step, 1] * particles[:, 0].mean()


def with_a_memory(table, step, observation, estimate):
    estimate += table[step, 2] / 4 * (observation - estimate)
    action = table[step, :1] - table[step, 1] * estimate
    return action, estimate + action[0]


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("policy", "kind"), [(on_the_belief, {"belief": 64}), (with_a_memory, {"memory": 0.0})])
def test_a_policy_learns_to_go_and_look(policy, kind):
    starts = jax.vmap(LightDark().initial_state)(jax.random.split(KEY, 256))
    found = aj.optimize_policy(LightDark(), starts, policy, np.zeros((4, 3)), steps=4, iterations=300, **kind)
    fresh = aj.expected_return(
        LightDark(), starts, lambda *seen: policy(jnp.asarray(found.best), *seen), jax.random.key(1), steps=4, **kind
    )
    assert found.history[0] < -0.8 and fresh > -0.3  # Three readings from the start's place leave about −0.8.
    places = itertools.accumulate(found.best[:3], lambda place, row: place + row[0] - row[1] * place, initial=0)
    assert max(places) > 3  # On average it goes to the light, in one step or in several.


def test_a_discrete_readings_score_tells_what_looking_is_worth():
    class Guess(Linear):
        """The first action is how hard to look at the state's sign, and the second is paid for matching it."""

        def transition(self, key, state, action):
            return state

        def observe(self, key, state, action, next_state):
            return jnp.where(jax.random.bernoulli(key, 0.5 + action[0] / 2), state > 0, state <= 0)

        def log_likelihood(self, observation, state, action, next_state):
            return jnp.log(0.5 + jnp.where(observation == (state > 0), 1, -1) * action[0] / 2)

        def reward(self, state, action, next_state):
            return action[0] * jnp.sign(state)

    def value(effort):
        def policy(step, seen, memory):
            return jnp.where(step == 0, effort, seen - 0.5)[None], memory

        return aj.expected_return(Guess(discount=1.0), np.resize([-1.0, 1.0], 8000), policy, KEY, steps=2, memory=())

    assert jax.jit(jax.grad(value))(0.5) == pytest.approx(0.5, abs=0.03)
