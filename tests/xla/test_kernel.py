"""No legal model aborts the process or shows a raw XLA error, and ordinary ones stay on the fast path."""

import itertools
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.xla import linalg
from advt_jax.xla.kernel import kernel, probe, support, trial, unrolled
from advt_jax.xla.noise import part
from tests.commands import as_a_user
from tests.toys import Target

USERS_MODELS = """
import warnings
import jax, jax.numpy as jnp, numpy as np
import advt_jax as aj
from tests.toys import Target

warnings.simplefilter("error", aj.AdvtWarning)
random = np.random.default_rng(0)
MAP, FIRST, SECOND = (random.random(shape, np.float32) for shape in ((64, 64), (2, 64), (64, 64)))

class Terrain(Target):
    def reward(self, state, action, next_state):
        cell = jnp.clip((action * 4 + 32).astype(int), 0, 63)
        frames = jnp.cos(action[0] + jnp.arange(96.0).reshape(6, 4, 4)) @ jnp.sin(action[1] + jnp.eye(4))
        extras = jnp.asarray(MAP)[cell[0], cell[1]] + frames.max() + jnp.tanh(action @ FIRST) @ SECOND @ FIRST[0]
        return super().reward(state, action, next_state) + 1e-9 * (extras + action @ action)
    def transition(self, key, state, action):  # LLVM can take for ever over the keys behind such a draw.
        return state + 1 + 1e-12 * jax.random.multivariate_normal(key, state + jnp.tile(action, 2), np.eye(4) + 1).sum()
    def heuristic(self, key, state):
        return 0.0

problem = Terrain()
np.testing.assert_allclose(aj.Agent(problem, aj.make_solver("advt-plus", problem)).act(), 0.4, atol=0.25)
solver = aj.make_solver("pomcpow", problem, max_depth=1)
state = aj.init(problem, solver, jax.random.key(0))  # Closed over, it is a large constant.
action = jax.jit(lambda key: aj.plan(problem, solver, state, key)[0])(jax.random.key(1))
np.testing.assert_allclose(action, 0.4, atol=0.25)
"""


@pytest.mark.slow
@pytest.mark.newest
def test_maps_products_and_a_closed_over_state_plan_on_the_fast_path():
    as_a_user("-c", USERS_MODELS)


@pytest.mark.slow
@pytest.mark.newest
def test_random_models_agree_with_plain_jit():
    assert len(as_a_user("-m", "tests.xla.fuzz", 5, 10).splitlines()) == 6


class Spectral(Target):
    def reward(self, state, action, next_state):
        largest = jnp.linalg.eigvalsh(jnp.outer(action, action))[-1]
        return super().reward(state, action, next_state) + 1e-9 * largest


@pytest.mark.slow
def test_what_the_kernel_lacks_is_predicted_warned_of_and_planned():
    line = Spectral.reward.__code__.co_firstlineno + 1
    expected = rf"test_kernel\.py, line {line}: eigh .* several times slower; use cholesky"
    assert re.search(f"warning: under advt-plus, .*{expected}", str(aj.check(Spectral())))
    with pytest.warns(aj.AdvtWarning, match=expected):
        action = aj.Agent(Spectral(), aj.Solver(max_depth=1, capacity=3000)).act()
    np.testing.assert_allclose(action, 0.4, atol=0.25)


@pytest.mark.slow
def test_a_wrong_list_of_operations_falls_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(support, "_EMITTED", support._EMITTED | {"eigh"})
    problem, key = Spectral(rollout_steps=0), jax.random.key(0)
    solver = aj.make_solver("pomcpow", problem, max_depth=1)
    state = aj.init(problem, solver, key)
    with pytest.warns(aj.AdvtWarning, match="XLA can't compile this problem into the search's loop"):
        within_jit = jax.jit(lambda key: aj.plan(problem, solver, state, key)[0])(key)
    np.testing.assert_allclose([within_jit, aj.plan(problem, solver, state, key)[0]], 0.4, atol=0.25)


@pytest.fixture
def untested_jax(monkeypatch, tmp_path):
    monkeypatch.setattr(probe, "TESTED", set())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    probe._verdict.cache_clear()
    yield
    probe._verdict.cache_clear()


def is_marked():
    return "xla_cpu_small_call" in jax.jit(lambda x: kernel(jnp.sin, x, "serial")).lower(1.0).as_text()


@pytest.mark.newest
def test_an_untested_jax_is_proved_once(untested_jax, tmp_path, monkeypatch):
    assert is_marked()
    (answer,) = tmp_path.glob("advt-jax/probe-*.json")
    assert json.loads(answer.read_text()) == {"format": 1, "failure": None}
    probe._verdict.cache_clear()
    monkeypatch.setattr(probe, "TRIAL", "raise SystemExit(1)")
    assert is_marked()


@pytest.mark.newest
def test_the_trial_tells_one_function_from_a_loop_that_is_dispatched():
    rows = jnp.zeros(trial.WIDTH), jnp.ones(trial.WIDTH)
    options = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}  # Or XLA would mark so small a loop itself.
    plain = jax.jit(trial._fill, compiler_options=options)
    marked = jax.jit(lambda rows: kernel(trial._fill, rows, "serial"), compiler_options=options)
    assert trial.most_dispatches(lambda: plain(rows)) >= trial.STEPS
    assert trial.most_dispatches(lambda: marked(rows)) == 1


def test_a_trial_on_one_core_does_not_answer_for_several(untested_jax, monkeypatch):
    monkeypatch.setattr(probe, "usable_cores", lambda: 1)
    monkeypatch.setattr(probe, "TRIAL", "pass")
    assert is_marked()
    probe._verdict.cache_clear()
    monkeypatch.setattr(probe, "usable_cores", lambda: 2)
    monkeypatch.setattr(probe, "TRIAL", "raise SystemExit(1)")
    with pytest.warns(aj.AdvtWarning, match="failed its trial"):
        assert not is_marked()


def test_a_jax_that_aborts_its_trial_gets_the_ordinary_runtime(untested_jax, monkeypatch):
    monkeypatch.setattr(probe, "TRIAL", "import os; os.abort()")
    with pytest.warns(aj.AdvtWarning, match="failed its trial"):
        assert not is_marked()


@pytest.mark.slow
def test_a_cache_entry_that_was_cut_short_heals(tmp_path):
    code = "from advt_jax.cli.runtime import configure_jax; configure_jax(); import jax; jax.jit(lambda x: x * 2)(3.0)"
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    as_a_user("-c", code, **settings)
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert as_a_user("-c", code, **settings) == ""
    assert entry.stat().st_size > 100


def test_draws_are_parted_from_the_rest():
    def move(key, state):
        first, second = jax.random.split(key)
        return state * jax.random.normal(first, (3,)) + jax.lax.cond(
            state[0] > 0, jax.random.uniform, lambda _: 0.0, second
        )

    key, state = jax.random.key(0), jnp.arange(1.0, 4)
    parted = part(move, key, state)
    assert (3,) in [draw.shape for draw in parted.draw(key)]
    np.testing.assert_allclose(parted.finish(parted.draw(key), state), move(key, state))


@pytest.mark.parametrize("stand_ins", [linalg, unrolled])
def test_factorisations_agree_with_lapack(stand_ins):
    matrices, known = np.random.default_rng(0).normal(size=(2, 5, 3, 3)).astype("f")
    squares = np.concatenate([matrices @ matrices.swapaxes(1, 2) + np.eye(3, dtype="f"), -np.eye(3, dtype="f")[None]])
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    variants = [dict(zip(names, flags, strict=True)) for flags in itertools.product((False, True), repeat=4)]

    def everything(library):
        solved = [library.triangular_solve(squares[:5], known, **variant) for variant in variants]
        return jnp.tril(library.cholesky(squares)), library.lu(matrices), library.lu(matrices[:, :2]), solved

    got, wanted = (jax.tree.leaves(jax.jit(everything, static_argnums=0)(each)) for each in (stand_ins, jax.lax.linalg))
    for pair in zip(got, wanted, strict=True):
        np.testing.assert_allclose(*pair, 1e-4, 1e-5)
