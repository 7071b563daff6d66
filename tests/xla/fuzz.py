"""Builds models from common operations, and compares the marked call with plain `jit`. It may abort, so run it apart.

python -m tests.xla.fuzz FIRST_SEED LAST_SEED
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg, ndimage, special, stats

import advt_jax as aj
from advt_jax.model import calls
from advt_jax.xla.compiling import with_options
from advt_jax.xla.kernel import kernel
from advt_jax.xla.noise import part
from advt_jax.xla.random import FAST

SIDES = 1, 2, 3, 4, 7, 8, 9, 16, 33, 64, 100
PER_MODEL = 5


class Maker:
    """Draws an operation's sizes and constants. Each public method returns a function of a key and a vector."""

    def __init__(self, seed):
        self._random = np.random.default_rng(seed)

    def _one(self, *options):
        return options[self._random.integers(len(options))]

    def _constant(self, *shape):
        return self._random.normal(size=shape).astype(np.float32)

    def _array(self, *shape, fixed=None):
        """A constant or something that depends on the vector, with entries about 1."""
        base = self._constant(*shape)
        if self._one(True, False) if fixed is None else fixed:
            return lambda x: jnp.asarray(base)
        return lambda x: base + jnp.resize(x, shape) / 4

    def _covariance(self, side):
        root = self._array(side, side)
        return lambda x: root(x) @ root(x).T / side + jnp.eye(side)

    def product(self):
        stack, (rows, terms, columns) = self._one((), (), (6,), (2, 3)), (self._one(*SIDES[:-1]) for _ in range(3))
        left = self._array(*self._one((terms,), (*stack, rows, terms)), fixed=False)
        right = self._array(*self._one((terms,), (terms, columns), (*stack, terms, columns)))
        order = self._one(lambda a, b: a @ b, lambda a, b: jnp.tensordot(b, a, (max(b.ndim - 2, 0), -1)))
        return lambda key, x: order(left(x), right(x))

    def einsum(self):
        formula = self._one("ij,jk,k->i", "bij,bjk->bik", "i,ij,j->", "ii->", "ij,ij->j", "abc,cb->a", "i,j->ij")
        sides = {letter: self._one(*SIDES[:7]) for letter in "abcijk"}
        terms = [self._array(*map(sides.get, term)) for term in formula.partition("->")[0].split(",")]
        return lambda key, x: jnp.einsum(formula, *(term(x) for term in terms))

    def integer_product(self):
        side, dtype = self._one(*SIDES), self._one(jnp.int32, jnp.int8, jnp.bool_, jnp.float16, jnp.bfloat16)
        matrix = (self._constant(side, side) > 1).astype(dtype)
        return lambda key, x: jnp.asarray(matrix) @ (jnp.resize(x, side) > 0).astype(dtype)

    def network(self):
        width, squash = self._one(8, 32, 64, 128), self._one(jnp.tanh, jax.nn.relu, jax.nn.gelu, jax.nn.softmax)
        first, second, last = self._constant(4, width), self._constant(width, width) / 8, self._constant(width, 2)
        return self._one(lambda f: f, jax.jit, jax.checkpoint)(lambda key, x: squash(squash(x @ first) @ second) @ last)

    def factorisation(self):
        side = self._one(1, 2, 3, 4, 6, 12)
        matrix, vector = self._covariance(side), self._array(*self._one((side,), (side, 3)), fixed=False)
        use = self._one(
            lambda a, b: jnp.linalg.cholesky(a) @ b,
            lambda a, b: jnp.linalg.solve(a[::-1], b),
            lambda a, b: jnp.linalg.inv(a) @ b,
            lambda a, b: jnp.linalg.slogdet(a[::-1])[1] * b + jnp.linalg.det(a[::-1] / 2),
            lambda a, b: linalg.cho_solve(linalg.cho_factor(a), b),
            lambda a, b: linalg.lu_solve(linalg.lu_factor(a[::-1]), b, trans=1),
            lambda a, b: linalg.solve_triangular(a, b, trans=1) + linalg.solve_triangular(a, b, lower=True),
            lambda a, b: jax.lax.linalg.triangular_solve(a, jnp.atleast_2d(b.T), left_side=False),
            lambda a, b: jnp.isnan(jnp.linalg.cholesky(-a)) @ b,
        )
        return lambda key, x: use(matrix(x), vector(x))

    def gaussian(self):
        side = self._one(1, 2, 4, 6)
        mean, matrix = self._array(side, fixed=False), self._covariance(side)
        return lambda key, x: stats.multivariate_normal.logpdf(
            jax.random.multivariate_normal(key, mean(x), matrix(x)), mean(x), matrix(x)
        )

    def fixed_work(self):
        matrix = self._constant(*[self._one(3, 20, 60)] * 2)
        work = self._one(
            lambda a: jnp.linalg.eigvalsh(a @ a.T),
            lambda a: jnp.linalg.pinv(a + 20 * jnp.eye(len(a))),
            lambda a: linalg.expm(a / len(a)),
            lambda a: jnp.sort(a.ravel()),
            lambda a: jnp.pad(a, 30),
            lambda a: jnp.abs(jnp.fft.fft(a[0])),
            lambda a: jnp.concatenate([a] * 40).T,
        )
        return lambda key, x: work(jnp.asarray(matrix)).ravel()[(x > 0).sum() % 3] * x

    def lookup(self):
        side, dtype = self._one(8, 50, 64, 300), self._one(np.float32, np.int32, np.uint8, bool, np.float16)
        table, form = np.abs(self._constant(side, side) * 3).astype(dtype), self._one(jnp.asarray, jax.jit(jnp.flip))
        read = self._one(
            lambda table, at: table[at[0].astype(int), at[1].astype(int)],
            lambda table, at: table[at[0].astype(int)].sum(dtype=float),
            lambda table, at: jax.lax.dynamic_slice(table, at[:2].astype(int), (3, 3)),
            lambda table, at: ndimage.map_coordinates(table.astype(float), list(at[:2]), order=1),
            lambda table, at: jnp.interp(at, jnp.arange(table.size) / side, table.ravel().astype(float)),
        )
        return self._one(lambda f: f, jax.jit)(lambda key, x: read(form(table), (jnp.tanh(x) + 1) * side / 2.1))

    def reduction(self):
        shape = self._one((5,), (300,), (5000,), (70, 70), (3, 2000), (2000, 3), (20, 20, 20))
        values, axis = self._array(*shape, fixed=False), self._one(None, 0, -1)
        fold = self._one(
            *(jnp.mean, jnp.max, jnp.min, jnp.argmax, jnp.std, special.logsumexp, jnp.linalg.norm),
            lambda a, axis: jnp.any(a > 3, axis) ^ jnp.all(a > -3, axis),
            lambda a, axis: jnp.prod(1 + a / 1e3, axis) + jnp.sum(a > 9, axis),
            lambda a, axis: jnp.cumsum(a / 100, axis),
            lambda a, axis: jax.lax.cummax(a, 0, reverse=True),
        )
        return lambda key, x: fold(values(x), axis=axis)

    def ordering(self):
        values = self._array(*self._one((3,), (8,), (40,), (5, 7), (200,)), fixed=False)
        use = self._one(
            *(jnp.sort, jnp.median, lambda a: jnp.sort(a, axis=0, descending=True)),
            lambda a: jnp.argsort(jnp.where(a > 1, jnp.nan, a > 0)),
            lambda a: jnp.stack(jax.lax.top_k(jnp.sign(a), 2)),
            lambda a: jnp.lexsort([a.ravel(), a.ravel() > 0]),
            lambda a: jnp.searchsorted(jnp.linspace(-3, 3, 50), a),
            lambda a: jnp.unique(a > 0, size=2),
        )
        return lambda key, x: use(values(x))

    def update(self):
        side, mode = self._one(4, 9, 64), self._one(None, "clip", "drop")
        grid, verb = self._array(side, side), self._one("set", "add", "multiply", "min", "max", "subtract")
        where = self._one(lambda i: (i[0], i[1]), lambda i: i[0], lambda i: (jnp.arange(4), i), lambda i: (..., i[0]))

        def write(key, x):
            return getattr(grid(x).at[where((x * side / 2).astype(int))], verb)(x[3], mode=mode)

        return self._one(write, write, lambda key, x: jnp.bincount((x > 0) * 2, x, length=3) + jnp.histogram(x, 3)[0])

    def control(self):
        inner = self._one(self.product, self.factorisation, self.lookup, self.update)()

        def step(key, x):
            return jnp.tanh(x + jnp.mean(inner(key, x).astype(float)) / 10)

        return self._one(
            lambda key, x: jax.lax.scan(lambda x, u: (step(key, x + u), x), x, jnp.arange(3.0), reverse=True)[1],
            lambda key, x: jax.lax.cond(x[0] > 0, step, lambda key, x: -x, key, x),
            lambda key, x: jax.lax.fori_loop(0, (x > 0).sum(), lambda _, x: step(key, x), x),
        )

    def sampler(self):
        draw = self._one(
            lambda key, x: jax.random.categorical(key, x) + jax.random.randint(key, (), 0, 9),
            lambda key, x: jax.random.choice(key, x, (2,), replace=False) + jax.random.permutation(key, x)[:2],
            lambda key, x: jax.random.choice(key, 4, p=jax.nn.softmax(x)),
            lambda key, x: jax.random.beta(key, 2.0, 3.0) + jax.random.dirichlet(key, jnp.arange(1.0, 5)) * x,
            lambda key, x: jax.random.truncated_normal(key, -1, 1) + jax.random.exponential(key, (4,)) * x,
            lambda key, x: jax.random.normal(key, (70, 70)).mean(0)[:4] + x,
            lambda key, x: jax.random.bits(key, (4,), jnp.uint8) * jax.random.bernoulli(key, 0.5, (4,)),
        )
        return draw

    def elementwise(self):
        return self._one(
            lambda key, x: special.gammaln(x**2 + 1) + special.ndtr(x) + special.i0(x) + special.gammainc(2, x**2),
            lambda key, x: jnp.arctan2(x, 1) + jnp.hypot(x, 2) + jnp.log2(2 + x**2) + jnp.sinc(x) + x % 7 + jnp.cbrt(x),
            lambda key, x: jnp.abs(jnp.exp(1j * x) + 2) + jnp.angle(x + 1j),
            lambda key, x: jnp.cross(x[:3], x[1:]).sum() + jnp.roll(x, (x > 0).sum()) + jnp.polyval(x, 0.5),
            lambda key, x: jnp.diag(x) + jnp.tril(jnp.outer(x, x)) + jnp.kron(x[:2, None], jnp.ones((2, 4))),
            lambda key, x: jax.grad(lambda x: jnp.sum(jnp.sort(x) * jnp.tanh(x @ x)))(x),
            lambda key, x: jnp.convolve(x, jnp.array([1.0, 2, 3]), "same"),
        )


KINDS = [name for name in vars(Maker) if not name.startswith("_")]


def compare(seed):
    maker = Maker(seed)
    kinds = [KINDS[(seed * PER_MODEL + index) % len(KINDS)] for index in range(PER_MODEL)]
    operations, lanes = [getattr(maker, kind)() for kind in kinds], maker._one(1, 16)
    print(seed, lanes, *kinds, flush=True)

    class Model(aj.Problem):
        gain: float = 1.0

        def transition(self, key, state, action):
            return [jnp.asarray(operation(key, self.gain * action)) for operation in operations]

    def results(problem, keys, actions):
        parted = part(lambda key, action: calls.transition(problem, key, (), action), keys[0, 0], actions[0, 0])

        def step(keys, actions):
            if lanes == 1:
                return parted.finish(parted.draw(keys[0]), actions[0])
            return jax.vmap(lambda key, action: calls.transition(problem, key, (), action))(keys, actions)

        return jax.lax.map(lambda row: step(*row), (keys, actions))

    def marked(problem, *inputs):
        return kernel(lambda inputs: results(problem, *inputs), inputs, "serial")

    arguments = Model(), jax.random.split(jax.random.key(seed, impl=FAST), (3, lanes)), maker._constant(3, lanes, 4)
    lowered = jax.jit(marked).lower(*arguments)
    program = with_options(lowered) if seed % 2 else lowered.compile()  # The library's programs, and a user's own.
    assert "xla_cpu_small_call" in program.as_text()
    for kind, got, wanted in zip(kinds, program(*arguments), jax.jit(results)(*arguments), strict=True):
        assert got.dtype == wanted.dtype
        np.testing.assert_allclose(np.asarray(got, float), np.asarray(wanted, float), 2e-3, 2e-3, err_msg=kind)


if __name__ == "__main__":
    warnings.simplefilter("error", aj.AdvtWarning)
    for number in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        compare(number)
