"""Our versions of what JAX and NumPy have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from advt_jax.planning.episode import FIRST_READING, StepKeys
from advt_jax.xla import trigonometry
from advt_jax.xla.batch_last import vectorised


@pytest.mark.newest
@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_and_cosines_are_as_exact_as_they_claim(name):
    ours, exact = getattr(trigonometry, name), getattr(np, name)
    sizes = np.concatenate([np.geomspace(1e-30, 3e38, 50_000), np.linspace(0, 20, 50_000), np.arange(99) * np.pi / 2])
    angles = np.concatenate([sizes, -sizes]).astype(np.float32)
    values = np.asarray(ours(angles))
    errors = np.abs(values - exact(angles.astype(float)))
    assert np.all(errors <= np.where(np.abs(angles) <= 1e4, 2e-7, 2 * np.spacing(np.abs(angles))))
    assert np.abs(values).max() == 1
    assert ours(np.float32(0)) == exact(0) and trigonometry.sin(np.float32(1e-20)) == np.float32(1e-20)
    assert np.isnan(ours(np.float32([np.nan, np.inf, -np.inf]))).all()


def test_a_device_derives_the_keys_that_numpy_does():
    random, on_device = np.random.default_rng(0), jax.jit(StepKeys.on_device)
    for *seeds, step in (
        (0, 0, 0),
        (2**32 - 1, 2**32 - 1, FIRST_READING),
        *random.integers(2**31, size=(20, 3)).tolist(),
    ):
        keys = on_device(np.array(seeds, np.uint32), np.int32(step))
        assert np.array_equal(keys.words, StepKeys.of(*seeds, step).words) and keys.step == step


@pytest.mark.parametrize("count", [3, 40])
def test_vectorised_agrees_with_vmap(count):
    def step(key, state):
        moved = jnp.stack([jnp.sin(state["x"][0]), state["x"] @ state["x"]]) + jax.random.normal(key, (2,))
        return {"x": moved, "fixed": jnp.ones(3), "none": state["none"], "n": state["n"] + 1}

    states = {"x": np.linspace(-9, 9, 2 * count).reshape(-1, 2), "none": np.zeros((count, 0)), "n": np.arange(count)}
    arguments = jax.random.split(jax.random.key(0), count), states
    ours, expected = (jax.jit(mapped(step))(*arguments) for mapped in (vectorised, jax.vmap))
    for name, wanted in expected.items():
        np.testing.assert_allclose(ours[name], wanted, rtol=1e-5, atol=1e-6, strict=True)
