import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import advt_jax as aj
from advt_jax.model import calls
from tests.toys import Linear, Needle, kalman

KEY = jax.random.key(0)
NAMES = "decay", "process_noise", "sensor_noise"


def random_logs(problem, episodes, steps, choose):
    def step(state, key):
        keys = jax.random.split(key, 3)
        action = choose(problem.action_space.sample(keys[0]))
        moved = problem.transition(keys[1], state, action)
        return moved, (action, problem.observe(keys[2], state, action, moved))

    logs = jax.vmap(
        lambda key: jax.lax.scan(step, problem.initial_state(key), jax.random.split(jax.random.fold_in(key, 1), steps))[
            1
        ]
    )
    return list(zip(*jax.device_get(logs(jax.random.split(KEY, episodes))), strict=True))


def exact(values, logs):
    return sum(kalman(*values, *map(np.float64, log))[2] for log in logs)


def test_the_evidence_and_its_gradient_match_the_kalman_filter():
    logs = random_logs(Linear(), 6, 12, lambda action: action)
    logs[0] = tuple(part[:5] for part in logs[0])
    start = np.array([0.6, 0.45, 0.4])
    evidence = jax.value_and_grad(lambda problem, key: aj.log_evidence(problem, logs, key, particles=4096))
    values, gradients = jax.jit(jax.vmap(evidence, (None, 0)))(
        Linear(**dict(zip(NAMES, start, strict=True))), jax.random.split(KEY, 16)
    )
    assert values.mean() == pytest.approx(exact(start, logs), abs=0.2)
    np.testing.assert_allclose(
        [getattr(gradients, name).mean() for name in NAMES],
        optimize.approx_fprime(start, exact, 1e-6, logs),
        rtol=0.1,
        atol=1,
    )


@pytest.mark.slow
def test_fitting_finds_the_kalman_optimum_and_the_truth():
    logs = random_logs(Linear(), 40, 25, lambda action: action)
    fit = aj.fit_parameters(
        Linear(decay=0.3, process_noise=0.8, sensor_noise=1.2), NAMES, logs, particles=256, iterations=120
    )
    found = [fit.parameters[name] for name in NAMES]
    np.testing.assert_allclose(
        found, optimize.minimize(lambda values: -exact(values, logs), found, method="Nelder-Mead").x, atol=0.03
    )
    np.testing.assert_allclose(found, [0.8, 0.3, 0.5], atol=0.06)
    assert fit.problem.decay == found[0]


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.0, 3.5])
def test_fitting_recovers_the_oscillator_constant(start):
    logs = random_logs(aj.make_problem("vdptag"), 16, 8, lambda action: action.at[1].set(1))
    assert aj.fit_parameters(
        aj.make_problem("vdptag", mu=start), "mu", logs, particles=1024, iterations=50
    ).problem.mu == pytest.approx(2, rel=0.1)


def test_fitting_names_what_is_wrong():
    logs = random_logs(Linear(), 2, 3, lambda action: action)
    for problem, name, data, message in (
        (Linear(), "decy", logs, "did you mean 'decay'"),
        (Linear(), "discount", logs, "no gradient"),
        (Linear(), "decay", [(np.zeros((3, 1)), np.zeros(2))], "log 0 has"),
        (Needle(), "discount", logs, "no log_likelihood"),
    ):
        with pytest.raises(aj.InputError, match=message):
            aj.fit_parameters(problem, name, data, iterations=2)


def test_an_action_sequence_reaches_the_known_optimum():
    particles = 2 + 0.1 * jax.random.normal(KEY, (2000,))
    optimum = aj.optimize_actions(Linear(), particles, np.zeros((3, 1)))
    np.testing.assert_allclose(optimum.best[:, 0], [-1, -0.8 * 0.6, 0], atol=0.04)
    assert optimum.value > optimum.history[0]


def test_a_policy_learns_the_kalman_gain():
    problem, particles = Linear(process_noise=0.0), 0.5 * jax.random.normal(KEY, (5000,))
    optimum = aj.optimize_policy(
        problem, particles, lambda gain, step, observation: gain * observation[None], 0.0, steps=2
    )
    assert optimum.best == pytest.approx(-0.8 * 0.4**2 / (0.4**2 + 0.5**2), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pushbox2d", "parking3d", "vdptag", "sensorplacement6"])
def test_rollout_gradients_are_finite_and_match_differences(name):
    with jax.enable_x64():
        problem = aj.make_problem(name, heuristic_base=0.9) if "sensor" in name else aj.make_problem(name)
        particles = jax.vmap(problem.initial_state)(jax.random.split(KEY, 16))
        actions = 0.5 * jax.vmap(problem.action_space.sample)(jax.random.split(KEY, 5))
        actions = jax.vmap(problem.action_space.clip)(actions)
        if name == "pushbox2d":
            actions = 0.1 * actions + jnp.array([0, -0.8])  # Into the puck.

        def value(problem, particles, actions):
            return aj.expected_return(problem, particles, lambda step, _: actions[step], KEY, steps=5)

        gradient, point = jax.jit(jax.grad(value, (0, 1, 2))), (problem, particles, actions)
        assert calls.is_finite(gradient(problem, particles, 0 * actions))
        random = np.random.default_rng(0)
        direction = jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)), point)
        ahead, behind = (
            jax.jit(value)(*jax.tree.map(lambda x, d, h=h: x + h * d, point, direction)) for h in (1e-8, -1e-8)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient(*point), direction)))
        assert slope != 0
        assert slope == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-3)


def test_a_fit_that_ends_lower_than_it_began_keeps_its_start():
    logs = [(np.zeros((10, 1)), np.random.default_rng(0).normal(0, 0.6, 10))]
    downhill = optax.scale(0.3)
    with pytest.warns(aj.AdvtWarning, match="below where it began"):
        fit = aj.fit_parameters(Linear(sensor_noise=2.0), "sensor_noise", logs, iterations=4, optimizer=downhill)
    assert fit.parameters == {"sensor_noise": 2.0}
