import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.model import calls
from advt_jax.model.likelihood_check import likelihood_disagreement
from advt_jax.search.catalog import SOLVERS
from advt_problems import vdptag
from advt_problems.benchmark import cos_sin

NAMES = sorted(path.stem for path in (Path(__file__).parent / "reference").glob("*.jsonl"))
assert len(NAMES) == 9
KEY = jax.random.key(0)


def recorded(name):
    rows = [
        json.loads(line) for line in (Path(__file__).parent / "reference" / f"{name}.jsonl").read_text().splitlines()
    ]
    assert len(rows) == 80
    return {field: np.array([row.get(field, np.nan) for row in rows]) for field in {key for row in rows for key in row}}


@pytest.mark.parametrize("name", NAMES)
def test_recorded_transitions(name):
    problem, rows = aj.make_problem(name), recorded(name)
    quiet = {"push_noise", "bearing_noise", "target_noise"} & problem.parameters().keys()
    problem = problem.replace(**dict.fromkeys(quiet, 0))

    def step(state, action):
        moved = problem.transition(KEY, state, action)
        seen = vdptag.beam(moved) if name == "vdptag" else problem.observe(KEY, state, action, moved)
        flags = problem.terminal(moved), problem.success(moved)
        return moved, seen, problem.reward(state, action, moved), *flags, problem.heuristic(KEY, moved)

    moved, seen, reward, terminal, success, heuristic = jax.jit(jax.vmap(step))(rows["state"], rows["action"])
    np.testing.assert_allclose(moved, rows["next_state"], atol=1e-4)
    np.testing.assert_array_equal(seen, rows["beam" if name == "vdptag" else "observation"])
    np.testing.assert_array_equal(reward, rows["reward"])
    np.testing.assert_array_equal(terminal, rows["terminal"])
    np.testing.assert_array_equal(success, rows["success"])
    if name != "vdptag":
        np.testing.assert_allclose(heuristic[~terminal], rows["heuristic"][~terminal], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_samplers_agree_with_their_likelihoods(name):
    rows = recorded(name)
    steps = [jnp.asarray(rows[field], float) for field in ("state", "action", "next_state")]
    for variant in "released", "paper":
        assert likelihood_disagreement(aj.make_problem(name, variant=variant), KEY, *steps) == ([], [])


@pytest.mark.parametrize("name", ["pushbox2d", "pushbox3d", "parking2d", "parking3d", "vdptag", "sensorplacement8"])
def test_gradients_are_finite_and_match_differences(name):
    with jax.enable_x64():
        problem, rows = aj.make_problem(name), recorded(name)

        def value(problem, state, action):
            moved = problem.transition(KEY, state, action)
            return jnp.sum(jnp.sin(moved)) + problem.heuristic(KEY, moved) / 100

        gradient = jax.jit(jax.vmap(jax.grad(value, (0, 1, 2)), (None, 0, 0)))
        states, actions = rows["state"].astype(float), rows["action"].astype(float)
        special = np.array(SPECIAL.get(name, states[:1]), float)
        for state, action in (states, actions), (states, 0 * actions), (rows["next_state"], 0 * actions):
            assert calls.is_finite(gradient(problem, state, action))
        for action in np.zeros(actions.shape[1]), np.eye(actions.shape[1])[0]:
            assert calls.is_finite(
                gradient(problem, np.resize(special, states.shape), np.resize(action, actions.shape))
            )

        point, random = (problem, states, actions), np.random.default_rng(0)
        direction = jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)), point)
        values = jax.jit(jax.vmap(value, (None, 0, 0)))
        ahead, behind = (values(*jax.tree.map(lambda x, d, h=h: x + h * d, point, direction)) for h in (1e-7, -1e-7))
        products = jax.tree.map(lambda g, d: np.reshape(g * d, (80, -1)).sum(1), gradient(*point), direction)
        close = np.isclose(sum(jax.tree.leaves(products)), (ahead - behind) / 2e-7, rtol=1e-4, atol=1e-5)
        assert close.mean() >= 0.95  # A few recorded states sit on a barrier or a clamp.


SPECIAL = {  # At contact, at a graze, at the goal, and where the heuristic's distances are 0.
    "pushbox2d": [[4, 5, 5, 5], [4.5, 4, 5, 5], [5, 5, 5, 5], [3, 3, 8.5, 9.5], [6.5, 9.5, 7.5, 9.5]],
    "pushbox3d": [[4, 5, 0, 5, 5, 0], [3, 3, 0, 8.5, 9.5, 0], [6.5, 9.5, 0, 7.5, 9.5, 0]],
    "parking2d": [[10, 0, 0, 0, 0], [4.5, 3, 0, 0, 0]],
    "parking3d": [[10, 0, 0, 0, 0], [4.5, 3, 5, 0, 0]],
    "vdptag": [[0, 0, 0, 0], [-0.5, 0, 0, 0], [1, 0, 1, 0], [1, 1e-5, 2, 2]],
}


def test_paper_variants():
    puck_high = jnp.array([3, 3, 0, 8.5, 9.5, 2.0])
    assert aj.make_problem("pushbox3d").success(puck_high)
    assert not aj.make_problem("pushbox3d", variant="paper").success(puck_high)
    outside = jnp.array([0.5, 3, 5, 5.0])
    assert aj.make_problem("pushbox2d", variant="paper").reward(outside, jnp.zeros(2), outside) == -510

    arm, keys = aj.make_problem("sensorplacement6", variant="paper"), jax.random.split(KEY, 2000)
    noise = jax.vmap(lambda key: arm.transition(key, jnp.zeros(6), jnp.zeros(6)))(keys)
    assert stats.kstest(noise.ravel(), stats.norm(0, 0.001**0.5).cdf).pvalue > 1e-3
    assert np.ptp(jax.vmap(arm.initial_state)(keys)[:, 0]) == pytest.approx(0.2, abs=0.002)
    grazing = jnp.zeros(6).at[0].set(np.arccos(5.26 / 6))  # The last link ends past the wall, the tip within reach.
    assert arm.terminal(grazing)
    assert not aj.make_problem("sensorplacement6").terminal(grazing)


def test_starts_and_noise():
    keys = jax.random.split(KEY, 3000)
    pushbox = aj.make_problem("pushbox2d")
    pucks = jax.vmap(pushbox.initial_state)(keys)[:, 2]
    assert stats.kstest(pucks, stats.truncnorm(-1, 1, 5.5, 2).cdf).pvalue > 1e-3
    lanes = np.asarray(jax.vmap(aj.make_problem("parking2d").initial_state)(keys)[:, 1])
    assert stats.chisquare(np.unique(lanes.round(), return_counts=True)[1]).pvalue > 1e-3
    assert stats.kstest(lanes - lanes.round(), stats.uniform(-0.175, 0.35).cdf).pvalue > 1e-3


def test_the_agent_never_slips_through_a_barrier():
    problem = aj.make_problem("vdptag")

    def push(key):
        def step(state, heading):
            return (moved := problem.transition(key, state, jnp.array([heading, 0.0]))), moved[1]

        headings = -np.pi / 2 + jax.random.uniform(key, (30,), minval=-1.5, maxval=1.5)
        return jax.lax.scan(step, jnp.array([1.5, 0.3, 3, 3]), headings * jnp.ones(30))

    ends, heights = jax.vmap(push)(jax.random.split(KEY, 500))
    stayed = (ends[:, 0] > 0.2) & (ends[:, 0] < 3) & (heights[:, -1] < 0.01) & (heights[:, -1] > -0.4)
    assert stayed.mean() > 0.7
    assert np.all(heights[stayed] > 0)


def test_the_chasing_rollout_is_the_rollout_of_its_policy():
    problem = aj.make_problem("vdptag", target_noise=0)

    def chase(key, state):
        target = problem.transition(key, state, jnp.zeros(2))[2:] - state[:2]
        return jnp.array([jnp.arctan2(target[1], target[0]), 0])

    states = jax.random.uniform(KEY, (300, 4), minval=-2.5, maxval=2.5)
    fast, plain = jax.vmap(lambda state: (problem.heuristic(KEY, state), problem.rollout(KEY, state, chase)))(states)
    assert np.mean(fast > 0) > 0.1
    assert np.isclose(fast, plain, atol=1e-3).mean() > 0.99


def test_cos_sin():
    angles = jnp.linspace(-10, 10, 4001)
    np.testing.assert_allclose(cos_sin(angles), (np.cos(angles), np.sin(angles)), atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_presets_name_real_parameters(name):
    problem = aj.make_problem(name)
    solvers = {solver: aj.make_solver(solver, problem) for solver in SOLVERS}
    known = {parameter for solver in solvers.values() for parameter in solver.parameters()}
    assert all(problem.preset(solver).keys() <= known for solver in SOLVERS)
    assert solvers["advt-l0"].lipschitz == solvers["pomcpow"].lipschitz == 0
    assert solvers["advt"].reuse
    assert problem.published("advt")
    assert not problem.replace(discount=0.9).published("advt")
