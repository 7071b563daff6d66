"""A GPU gives the CPU's results, and repeats its own. With no GPU, the CPU runs the programs that one would get.

The two round differently, and a search can turn that into another action. So plans are compared by their means.
"""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import advt_jax as aj
from advt_jax.guides.values import state_value
from advt_jax.learning import episodes, trial
from advt_jax.learning.fitting import stages
from advt_jax.xla import compiling
from tests.design.models import Regulators, Riccatis
from tests.learning.models import Vault, shrink, trained
from tests.objectives.models import Fuel
from tests.toys import Linear, kalman

pytestmark = [pytest.mark.gpu, pytest.mark.slow]


@pytest.fixture(autouse=True)
def device(monkeypatch):
    """The kind of device under test, which is the default one for the length of a test."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield jax.devices()[0].device_kind
    if jax.devices()[0].platform == "cpu":
        forget_programs()  # What was traced for the stand-in must not serve a CPU's tests.


def on_cpu():
    return jax.default_device("cpu")


def forget_programs():
    compiling._compiled.cache_clear()
    jax.clear_caches()


@contextlib.contextmanager
def caching_in(folder):
    usual = jax.config.jax_compilation_cache_dir
    try:
        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(str(folder))
        yield
    finally:
        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(usual)


def wide(problem, **settings):
    return aj.make_solver("advt-wide", problem, **{"simulations": 1024, "max_depth": 2, "particles": 512} | settings)


def homing(key, particles):
    return -0.8 * particles.mean()[None]


def assert_alike(result, reference):
    """Paired episodes differ far less than episodes do, and not in the mean."""
    gaps, spread = result.returns - reference.returns, reference.returns.std()
    assert gaps.std() < 0.25 * spread
    assert abs(gaps.mean()) < 0.05 * spread


@pytest.mark.parametrize("name", ["advt-wide", "mppi"])
def test_evaluate(name, device):
    problem = Linear(sensor_noise=0.05)  # So sharp that beliefs need their rebuild.
    solver = wide(problem) if name == "advt-wide" else aj.make_solver(name, problem, particles=512, horizon=3)
    result = aj.evaluate(problem, solver, episodes=32)
    with on_cpu():
        reference = aj.evaluate(problem, solver, episodes=32)
    assert_alike(result, reference)
    assert result.episodes["refreshes"].sum() > 32
    assert (result.device, reference.device) == (device, "cpu") and f"× {device}," in result.summary()


def test_a_sweep(device, tmp_path):
    policy = aj.Policy(homing, particles=512, refresh_below=0)
    table = {"problems": [Linear()], "solvers": [policy], "episodes": 24, "grid": {"process_noise": [0.1, 0.3, 0.9]}}
    results = aj.sweep(table, tmp_path / "device")
    with on_cpu():
        references = aj.sweep(table, tmp_path / "cpu")
    for result, reference in zip(results, references, strict=True):
        np.testing.assert_allclose(result.returns, reference.returns, rtol=0.02, atol=0.02)
        assert result.device == device
    assert results[0].mean_return > results[1].mean_return > results[2].mean_return


def test_an_agent():
    def play():
        agent, readings = aj.Agent(Linear(), wide(Linear(), particles=2000)), [1.2, 0.9, 0.7]
        for reading in readings:
            agent.observe([0.1], reading)
        assert agent.particles.mean() == pytest.approx(kalman(0.8, 0.3, 0.5, [0.1] * 3, readings)[0], abs=0.05)
        return agent.act(), agent._belief.particles.devices()

    action, devices = play()
    with on_cpu():
        np.testing.assert_allclose(action, play()[0], atol=0.1)
    assert devices == {jax.devices()[0]}


def test_learning(monkeypatch):
    """A GPU gets a user's sizes. Its stand-in gets a fraction of them."""
    if jax.devices()[0].platform == "cpu":
        shrink(monkeypatch)
        monkeypatch.setattr(stages, "ACCELERATOR_WIDTH", 2)
        monkeypatch.setattr(episodes, "TRACED_EPISODES", 4)
        monkeypatch.setattr(trial, "TRACED_EPISODES", 4)
    guide = trained(Vault(), 60)
    with on_cpu():
        reference = trained(Vault(), 60)
    assert guide.report["steps"] == [stages.ACCELERATOR_WIDTH * steps for steps in reference.report["steps"]]
    for place in range(4):
        state = {"place": np.int32(place), "door": np.True_, "open": np.False_}
        for each in guide, reference:
            assert state_value(each.parts, Vault(), None, state, 15) == pytest.approx(1e-5 * 0.9**place, rel=0.05)
    solver = aj.make_solver("advt-wide", Vault(), guide=guide, simulations=1024)
    assert aj.evaluate(Vault(), solver, episodes=8).mean_return == pytest.approx(1e-5 * 0.9**6, rel=1e-3)
    assert trained(Vault(), 3).digest == trained(Vault(), 3).digest


def test_a_limit_on_cost():
    solver = wide(Fuel(), particles=64)
    result = aj.evaluate(Fuel(), solver, episodes=8)
    with on_cpu():
        reference = aj.evaluate(Fuel(), solver, episodes=8)
    assert result.costs.max() <= 2.0001
    assert result.mean_return == pytest.approx(reference.mean_return, rel=0.03)


def test_fitting():
    recordings = [aj.record(Linear(), aj.Policy(particles=8, refresh_below=0), episode=number) for number in range(16)]
    logs = [(each.actions, each.observations) for each in recordings]

    def fit():
        return aj.fit_parameters(Linear(decay=0.4), "decay", logs, iterations=40, particles=256).parameters["decay"]

    found = fit()
    assert fit() == found == pytest.approx(0.8, abs=0.1)
    with on_cpu():
        assert found == pytest.approx(fit(), abs=0.02)


def test_slopes_and_a_design():
    problem, solver = Regulators(horizon=4), Riccatis(particles=256, refresh_below=0)

    def slopes():
        return aj.sensitivity(problem, solver, ["noise", "gain"], episodes=32)

    found = slopes()
    assert found.to_dict() == slopes().to_dict() and set(found.estimators.values()) == {"replay"}
    with on_cpu():
        reference = slopes()
    for name in "noise", "gain":
        assert np.all(np.abs(found.mean[name] - reference.mean[name]) < reference.ci95[name] / 2)
    design = aj.optimize_problem(problem, solver, {"noise": (0.8, 2.0)}, iterations=8)
    assert design.improved and design.parameters["noise"].mean() < 1.1


class Binned(Linear):
    """It adds floats into a few places, which a GPU does in another order each time unless it is told not to."""

    def reward(self, state, action, next_state):
        terms = jnp.sin(next_state * jnp.arange(256.0))
        return super().reward(state, action, next_state) + 1e-3 * jnp.zeros(3).at[jnp.arange(256) % 3].add(terms)[0]


def test_a_seed_repeats_with_no_global_setting(monkeypatch, tmp_path):
    options, compile_any = [], jax.stages.Lowered.compile

    def noted(lowered, compiler_options=None):
        options.append(compiler_options)
        return compile_any(lowered, compiler_options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    problem, runs = Binned(sensor_noise=0.1), []
    for run in range(2):
        forget_programs()
        with caching_in(tmp_path / str(run)):
            runs.append(aj.evaluate(problem, wide(problem, simulations=256), episodes=4, max_steps=4))
    np.testing.assert_array_equal(runs[0].returns, runs[1].returns)
    assert runs[0].episodes["refreshes"].any()
    assert len(options) >= 6 and all(each["xla_gpu_deterministic_ops"] for each in options)
    assert "determin" not in os.environ.get("XLA_FLAGS", "")


def test_a_sequential_solver_runs_on_the_hosts_cpu(tmp_path, recwarn):
    solver, key, cpu = aj.Solver(simulations=100, particles=100, max_depth=2), jax.random.key(0), jax.devices("cpu")[0]
    result = aj.evaluate(Linear(), solver, episodes=4)
    (swept,) = aj.sweep({"problems": [Linear()], "solvers": [solver], "episodes": 4}, tmp_path)
    agent = aj.Agent(Linear(), solver)
    agent.observe(agent.act(), 0.0)
    action, state, _ = aj.plan(Linear(), solver, aj.init(Linear(), solver, key), key)
    state, _ = aj.update(Linear(), solver, state, key, action, 0.0)
    with on_cpu():
        reference = aj.evaluate(Linear(), solver, episodes=4)
    assert reference.compile_seconds == 0  # It has the very same programs.
    for each in result, swept:
        assert each.device == "cpu" and each.returns.tolist() == reference.returns.tolist()
    assert agent._programs.settings.default_device == "cpu"
    assert agent._belief.particles.devices() == state.belief.particles.devices() == {cpu}
    assert not [each.message for each in recwarn if each.category is aj.AdvtWarning]
    with jax.default_device(jax.devices()[0]):
        assert aj.Agent(Linear(), solver)._programs.settings.default_device == jax.devices()[0]
