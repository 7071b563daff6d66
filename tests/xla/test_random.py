import jax
import numpy as np
import pytest
from scipy import stats

from advt_jax.xla.random import FAST

COUNT = 200_000


def streams(seed):
    """Draws made in each way that the library and problems make them."""
    key, uniform = jax.random.key(seed, impl=FAST), jax.random.uniform
    return {
        "one array": uniform(key, (COUNT,)),
        "split keys": jax.vmap(uniform)(jax.random.split(key, COUNT)),
        "folded keys": jax.vmap(lambda index: uniform(jax.random.fold_in(key, index)))(np.arange(COUNT)),
        "siblings": jax.vmap(lambda key: jax.vmap(uniform)(jax.random.split(key)))(
            jax.random.split(key, COUNT // 2)
        ).ravel(),
    }


@pytest.mark.parametrize("seed", [0, 1, 2**31 - 1])
def test_draws_are_uniform_and_independent(seed):
    drawn = streams(seed)
    for draws in map(np.asarray, drawn.values()):
        assert stats.kstest(draws, "uniform").pvalue > 1e-4
        pairs = np.histogram2d(draws[::2], draws[1::2], bins=32, range=[[0, 1]] * 2)[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-4
    correlations = np.corrcoef(list(drawn.values())) - np.eye(len(drawn))
    assert np.abs(correlations).max() < 4.5 / np.sqrt(COUNT)
