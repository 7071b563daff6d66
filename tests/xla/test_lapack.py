import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from advt_jax.xla.compiling import compiled
from advt_jax.xla.lapack import LONGEST_SIDE

BATCHED_CALL = re.compile(r"operand_layout_constraints=\{\w+\[\d+,\d+,\d+")
FACTORISATIONS = {
    "cholesky": jnp.linalg.cholesky,
    "solve": lambda matrix: jnp.linalg.solve(matrix, matrix[0] ** 2),
    "eigh": jnp.linalg.eigvalsh,
    "svd": jnp.linalg.pinv,
    "qr": lambda matrix: jnp.linalg.qr(matrix)[0],
    "gradient": jax.grad(lambda matrix: jnp.linalg.slogdet(matrix)[1]),
}


@pytest.mark.newest
@pytest.mark.parametrize(("name", "side"), [*((name, 3) for name in FACTORISATIONS), ("solve", LONGEST_SIDE + 1)])
def test_no_batch_reaches_lapack_from_within_a_loop_or_a_branch_and_the_values_stay(name, side):
    roots = np.random.default_rng(0).normal(size=(2, 5, side, side)).astype(np.float32)
    matrices = roots @ roots.swapaxes(-1, -2) / side + np.eye(side, dtype=np.float32)

    def nested(matrices):
        batched = jax.vmap(FACTORISATIONS[name])
        return jax.lax.map(
            lambda row: jax.lax.cond(row[0, 0, 0] > 0, batched, lambda row: -batched(row), row), matrices
        )

    plain, ours = jax.jit(nested).lower(matrices).compile(), compiled(nested, matrices)
    assert BATCHED_CALL.search(plain.as_text())
    assert not BATCHED_CALL.search(ours.executable().as_text())
    np.testing.assert_allclose(ours(matrices), plain(matrices), atol=1e-4)
