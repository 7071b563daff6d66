"""Batches fit the device's memory, and programs follow JAX's settings."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning import batch, preflight
from advt_jax.planning.preflight import Setup
from advt_jax.xla import compiling
from advt_jax.xla.control import sum_by_group
from advt_jax.xla.devices import backend
from tests.commands import as_a_user
from tests.toys import Linear, Target

WEIGHTS = np.random.default_rng(0).normal(size=(256, 256)).astype("f") / 16
LOCKSTEP = aj.Policy(particles=512, refresh_below=0, batching="lockstep")


class Learned(Linear):
    def transition(self, key, state, action):
        return jnp.tanh(jnp.tanh(state * WEIGHTS[0]) @ WEIGHTS) @ WEIGHTS[1]


def test_a_default_batch_fits_by_the_compiled_programs_own_figure(monkeypatch):
    memory = 2**24
    for module in batch, preflight:
        monkeypatch.setattr(module, "device_memory", lambda: memory)
    estimated = batch.lane_count(Learned(), LOCKSTEP, 1024, None)[0]
    chosen = batch.Batch(Setup.checked(Learned(), LOCKSTEP), 1024)
    (programs,) = chosen.programs
    figures = programs.advance.executable().memory_analysis()
    assert memory / 4 < figures.temp_size_in_bytes + figures.argument_size_in_bytes <= memory / 2
    assert chosen.size < estimated / 4
    with pytest.raises(aj.InputError, match=f"a batch of {estimated} episodes can't fit in memory"):
        aj.evaluate(Learned(), LOCKSTEP, batch_size=estimated)


def test_a_batch_that_xla_refuses_is_made_smaller(monkeypatch):
    def compile_small(lowered, compile_any=compiling.with_options):
        if any(argument.shape[:1] == (64,) for argument in jax.tree.leaves(lowered.args_info)):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return compile_any(lowered)

    monkeypatch.setattr(compiling, "with_options", compile_small)
    assert batch.Batch(Setup.checked(Linear(), LOCKSTEP), 64).size == 16


class Witness(Target):
    """A CPU rounds alike under every precision, so this pays 1 if it was traced under the highest."""

    horizon = 1

    def reward(self, state, action, next_state):
        return float(jax.default_matmul_precision.value == "highest")


def witness(key, particles):
    return jnp.full(2, Witness().reward(None, None, None))


def test_the_precision_of_products_takes_effect_whenever_it_is_set():
    policy = aj.Policy(witness, particles=4)
    agent = aj.Agent(Witness(), policy)
    for precision, expected in ("tensorfloat32", 0), ("highest", 1), (None, 0):
        with jax.default_matmul_precision(precision):
            assert aj.evaluate(Witness(), policy, episodes=2).mean_return == expected
            assert agent.act()[0] == expected


def test_a_program_that_compiles_late_keeps_the_settings_of_its_making():
    with jax.default_matmul_precision("highest"):
        program = compiling.compiled(witness, 0, 0)
    assert program(0, 0)[0] == 1


ON_THE_SECOND_DEVICE = """
import jax, advt_jax as aj
from advt_jax.planning.batch import lane_count
from tests.toys import Linear

policy, second = aj.Policy(particles=8, refresh_below=0, batching="lockstep"), jax.devices()[1]
everywhere = aj.evaluate(Linear(), policy, episodes=4, batch_size=4)
with jax.default_device(second):
    assert lane_count(Linear(), policy, 4, None)[1] == [second]
    there = aj.evaluate(Linear(), policy, episodes=4, batch_size=2)
    assert aj.evaluate(Linear(), policy.replace(batching="serial"), episodes=4).devices == 1
    agent = aj.Agent(Linear(), policy)
    agent.observe(agent.act(), 0.0)
assert (everywhere.devices, there.devices) == (2, 1) and (everywhere.returns == there.returns).all()
assert agent._belief.particles.devices() == {second}
"""


@pytest.mark.slow
def test_the_default_device_is_the_one_that_runs():
    as_a_user("-c", ON_THE_SECOND_DEVICE, JAX_NUM_CPU_DEVICES="2")


def test_a_cpu_may_be_chosen_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert backend() == "gpu"
    for device in "cpu", jax.devices("cpu")[0]:
        with jax.default_device(device):
            assert backend() == "cpu"


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_sums_by_group_scatter_only_on_a_cpu(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    random = np.random.default_rng(0)
    values, groups = random.normal(size=(2, 3, 40)), random.integers(5, size=(2, 3, 40))
    lowered = jax.jit(lambda *inputs: sum_by_group(*inputs, 5)).lower(values, groups)
    expected = np.einsum("abs,absg->abg", values, groups[..., None] == np.arange(5))
    np.testing.assert_allclose(lowered.compile()(values, groups), expected, atol=1e-5)
    assert bool(re.search("scatter", lowered.as_text())) == (platform == "cpu")
