import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.xla.control import running_total, when


def test_when_gives_each_lane_its_own_branch_under_nested_vmaps():
    @jax.jit
    def doubled(flag, value):
        return when(flag, lambda: 2 * value, value)

    flags, values = jnp.array([[True, False, True], [False, False, False]]), jnp.arange(1.0, 4)
    assert [doubled(flag, 1.0) for flag in flags[0]] == [2, 1, 2]
    inner = jax.vmap(jax.vmap(doubled), (0, None))(flags, values)
    np.testing.assert_array_equal(inner, [[2, 2, 6], [1, 2, 3]])
    outer_only = jax.vmap(jax.vmap(doubled, (None, 0)), (0, None))(flags[:, 0], values)
    np.testing.assert_array_equal(outer_only, [[2, 4, 6], [1, 2, 3]])


def test_running_total_is_cumsum():
    values = np.random.default_rng(0).integers(0, 1000, (3, 500), np.int32)
    np.testing.assert_array_equal(jax.vmap(running_total)(values), values.cumsum(axis=1))
