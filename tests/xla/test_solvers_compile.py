"""Under a user's own compiler flags, no solver crashes or differs from plain `jit`."""

import jax
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.wide.tree import refinement
from advt_jax.search.wide.tree.cells import first_cells
from advt_jax.xla.random import FAST
from tests.commands import as_a_user
from tests.xla.fuzz_solvers import judge

TRIANGULATION = """
import jax, jax.numpy as jnp
from jax.scipy.stats import norm
import advt_jax as aj
from tests.xla.random_models import random_guide

class Bearings(aj.Problem):
    action_space = aj.Box([-1.0], [1.0])
    discount, horizon = 1.0, 30

    def initial_state(self, key):
        draws = jax.random.normal(key, (2, 2))
        return {"place": 100 + 10 * draws[0], "speed": 0.01 * draws[1] - 6, "step": jnp.int32(0)}
    def transition(self, key, state, action):
        draws, speed = jax.random.normal(key, (2, 2)), state["speed"]
        turned = speed + 0.2 * action[0] * jnp.stack([-speed[1], speed[0]]) + 0.1 * draws[1]
        return {"place": state["place"] + speed + 0.01 * draws[0], "speed": turned, "step": state["step"] + 1}
    def bearing(self, state): return jnp.arctan(state["place"][1:] / state["place"][:1])
    def observe(self, key, state, action, moved): return self.bearing(moved) + 0.2 * jax.random.normal(key, (1,))
    def log_likelihood(self, seen, state, action, moved): return norm.logpdf(seen, self.bearing(moved), 0.2).sum()
    def reward(self, state, action, moved):
        return -2e-3 * action[0] ** 2 - 0.1 * self.terminal(moved) * (moved["place"] ** 2).sum()
    def terminal(self, state): return state["step"] >= 30

solver = aj.make_solver("advt-wide", Bearings(), guide=random_guide(Bearings(), 0), simulations=2**14)
print(aj.evaluate(Bearings(), solver, episodes=2).episodes["steps"])
"""


def test_a_guided_search_that_wide_vectors_miscompile():
    """On AVX-512, JAX 0.10.2 crashes here under `xla_cpu_prefer_vector_width=512`."""
    assert "[30 30]" in as_a_user("-c", TRIANGULATION)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.newest), 1, 2, 3, 4, 8, 10, 72])
def test_the_main_families_agree_with_plain_jit_on_a_random_model(seed):
    """Guided, sequential, wide, on scenarios, `lceopt`, the filter, in lockstep, and wide with no heuristic."""
    assert "runs agree" in as_a_user("-m", "tests.xla.fuzz_solvers", seed, seed)


def test_draws_that_all_nodes_share_are_not_made_in_a_loop_over_the_nodes():
    """There LLVM's vectoriser takes seconds or minutes over the hashes."""
    space, nodes = aj.Box([-1.0] * 2, [1.0] * 2), 260

    def diameters(key):
        return refinement._diameters(jax.random.fold_in(key, 1), space, first_cells(key, space, 4, nodes, 0.1))

    program = jax.jit(diameters).lower(jax.random.key(0, impl=FAST)).compile()
    hashing = [body for body in program.as_text().split("\n\n") if " xor(" in body]
    assert hashing and not any(f",{nodes}]" in body for body in hashing)


def test_the_comparison_passes_a_flipped_choice_and_no_wrong_value():
    plain = np.array([1.0, 1.1, 0.9, 1.0, 1.05, 0.95])
    assert judge(np.array([1.1, *plain[1:]]), plain) == 5
    for wrong in 2.0, np.nan:
        with pytest.raises(AssertionError):
            judge(np.array([wrong, *plain[1:]]), plain)


FACTORING = """
import faulthandler, jax, jax.numpy as jnp
import advt_jax as aj

class Linkage(aj.Problem):
    action_space = aj.Box([-1.0], [1.0])
    horizon = 6

    def initial_state(self, key): return jax.random.normal(key, (10,))
    def transition(self, key, state, action):
        inertias = [jnp.eye(10) + mass * jnp.outer(state, state) for mass in (0.1, 0.2, 0.3, 0.4)]
        factors = map(jax.scipy.linalg.cho_factor, inertias)
        return sum(jax.scipy.linalg.cho_solve(factor, state + action[0]) for factor in factors) / 4
    def observe(self, key, state, action, next_state): return next_state[0] > 0
    def reward(self, state, action, next_state): return -jnp.sum(next_state**2)
    def terminal(self, state): return False

faulthandler.dump_traceback_later(200, exit=True)
solver = aj.make_solver("advt-wide", Linkage(), max_depth=2, simulations=16384, refresh_below=0)
print(aj.evaluate(Linkage(), solver, episodes=4).episodes["steps"])
"""


@pytest.mark.slow
def test_a_model_that_factors_matrices_does_not_deadlock_the_cores():
    assert "[6 6 6 6]" in as_a_user("-c", FACTORING)
