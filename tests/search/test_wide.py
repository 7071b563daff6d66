"""The searches that run in waves."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.geometry import diagram
from advt_jax.planning import episode
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs
from advt_jax.search.wide.tree.simulation import Simulator
from advt_jax.search.wide.tree.waves import Waves
from advt_jax.xla.batch_last import vmap_last
from advt_jax.xla.compiling import Packed, on_host
from advt_jax.xla.launches import count_launches
from advt_jax.xla.random import FAST
from tests.planning.test_awkward_problems import Counter, variant
from tests.search import wide_reference
from tests.search.test_against_reference import NearPuck
from tests.toys import Linear, Peek, Target, Tiger
from tests.xla.fuzz import KINDS, Maker

KEY = jax.random.key(0, impl=FAST)


def wide(problem, **settings):
    return aj.make_solver("advt-wide", problem, **{"simulations": 2**14, "particles": 500} | settings)


class Smooth(NearPuck):
    """No two actions tie, so that rounding can't change a rank."""

    def reward(self, state, action, next_state):
        return super().reward(state, action, next_state) - jnp.sum((action - 0.3) ** 2)


def test_waves_match_plain_numpy_on_the_same_draws():
    with jax.enable_x64():
        problem = Smooth()
        solver = wide(problem, simulations=1024, max_depth=3)
        particles, scenario_key = jax.vmap(problem.initial_state)(jax.random.split(KEY, 50)), jax.random.fold_in(KEY, 9)
        waves = Waves(problem, solver.shape(problem), solver.spread, solver.lipschitz, KEY)
        simulator = Simulator(
            problem, solver.leaves, particles, 50, scenario_key, waves.shape.scenarios, 3, estimates_every_level=True
        )
        step, refine, tree = (
            jax.jit(lambda *given: waves.wave(simulator, *given)),
            jax.jit(waves.refine),
            waves.first_tree(),
        )
        for number in range(5):
            tree = refine(jax.random.fold_in(KEY, number), tree)
            expected = wide_reference.wave(
                problem,
                solver,
                on_host(tree.cells),
                np.asarray(particles),
                KEY,
                scenario_key,
                number,
                on_host(tree.codebook),
            )
            tree = step(jnp.int32(number), tree)
            for name in "sites", "deviations", "values", "weights", "visits":
                np.testing.assert_allclose(getattr(tree.cells, name), getattr(expected, name), 1e-5, 1e-5, err_msg=name)
        assert np.sum(tree.cells.visits.sum(axis=0) > 0) > 20
        assert tree.cells.ages[:, 0].min() < 5  # The root has split.


@pytest.mark.parametrize(
    "space",
    [
        aj.Box([0, -5], [1, 5]),
        aj.Product(aj.Box(0, 1), aj.Box(0, 2), aj.Choice(2)),
        aj.Metric(aj.Box([0, 0], [1, 1]), lambda a, b: jnp.linalg.norm((a - b) * jnp.array([1, 3]))),
    ],
)
def test_walks_stay_in_their_cells_and_diameters_follow_them(space):
    random = np.random.default_rng(0)
    sites, moves = jax.vmap(space.sample)(jax.random.split(KEY, 5)), space.continuous[:, None]

    def owners(points):
        def distance(point, site):
            return jnp.where(space.same_choices(point, site), space.distance(point, site), jnp.inf)

        return jax.vmap(jax.vmap(distance, (None, 0)), (0, None))(points, sites).argmin(axis=1)

    @jax.jit
    def measure(walks, fractions, directions):
        many = jnp.tile(sites.T[..., None], 2000)
        drawn = diagram.hit_and_run(space, many, many[:, 0], walks, fractions).T
        return drawn, owners(drawn), diagram.diameters(space, many[..., :1], directions)[0, 0]

    draws = (random.random((8, space.size, 2000)) - 0.5) * moves, random.random((8, 2000))
    drawn, owner, diameter = measure(*draws, random.normal(size=(space.size, 64)) * moves)
    assert np.all(owner == 0)
    uniform = jax.vmap(space.sample)(jax.random.split(KEY, 20_000))
    inside = uniform[owners(uniform) == 0]
    np.testing.assert_allclose(drawn.mean(0) * space.scale, inside.mean(0) * space.scale, atol=0.08)
    widest = jax.vmap(jax.vmap(space.distance, (None, 0)), (0, None))(inside[:500], inside[:500]).max() / space.diameter
    assert 0.5 * widest < diameter < 1.1 * widest


@pytest.mark.newest
def test_vmap_last_agrees_with_vmap():
    maker = Maker(0)
    operations = [getattr(maker, kind)() for kind in KINDS if kind not in ("fixed_work", "reduction")]
    keys, vectors = jax.random.split(KEY, (1, 3)), maker._constant(4, 2, 1)

    def every(key, vector):
        return [operation(key, vector) for operation in operations]

    expected = jax.jit(jax.vmap(jax.vmap(every, (0, None), -1), (None, 1), -2))(keys[0], vectors[..., 0])
    for got, wanted in zip(jax.jit(lambda *inputs: vmap_last(every, *inputs))(keys, vectors), expected, strict=True):
        np.testing.assert_allclose(np.broadcast_to(got, wanted.shape).astype(float), wanted.astype(float), 2e-3, 2e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["advt-wide", "lceopt"])
def test_it_pays_for_information_without_a_heuristic(name):
    problem = Peek(rollout_steps=0)
    result = aj.evaluate(problem, aj.make_solver(name, problem, simulations=2**16), episodes=16)
    assert 8.2 < result.mean_return <= 8.5


@pytest.mark.slow
@pytest.mark.heavy
def test_tiger_listens_until_it_is_sure():
    agent = aj.Agent(Tiger(rollout_steps=0), wide(Tiger(), simulations=2**16, particles=2000))
    actions = []
    for _ in range(4):
        actions.append(agent.act()[0])
        agent.observe([2], 0)
    assert actions[:2] == [2, 2]  # After two growls, listening once more is about as good as opening.
    assert actions[3] == 1


class Regulator(Linear):
    """With x' = x + a and the costs a² and x'² over two steps, the best first action is −0.6 x, and the return −2.4."""

    action_space = aj.Box([-3.0], [3.0])
    decay, process_noise, sensor_noise, discount, horizon = 1.0, 0.01, 0.01, 1.0, 2

    def initial_state(self, key):
        return 2 + 0.01 * jax.random.normal(key)

    def reward(self, state, action, next_state):
        return -(next_state**2) - action[0] ** 2


@pytest.mark.heavy
def test_an_agent_finds_a_known_optimum_in_slices_and_explains_it(tmp_path, compilations):
    agent = aj.Agent(Regulator(), wide(Regulator(), simulations=2**16))
    action, count = agent.act(), len(compilations)
    explanation = agent.explain()
    assert action[0] == pytest.approx(-1.2, abs=0.05)
    assert np.array_equal(explanation.actions[explanation.chosen], action)
    assert agent.info.value == pytest.approx(-2.4, abs=0.05)
    then = agent.explain(levels=2).branches()[0].explanation
    assert then.actions[then.chosen, 0] == pytest.approx(-0.4, abs=0.1)
    assert agent.act(simulations=2**17)[0] == pytest.approx(-1.2, abs=0.05)
    agent.act(seconds=0.05)
    assert agent.simulations % agent.solver.round_size == 0
    assert "jit(decide)" not in compilations[count:]
    agent.save(tmp_path / "agent.npz")
    assert aj.Agent.load(tmp_path / "agent.npz", Regulator()).act() == agent.act()


class Signal(Linear):
    """The first step shows the sign of the state in a real-valued reading, and the second is paid for matching it."""

    horizon, sensor_noise = 2, 0.05

    def initial_state(self, key):
        return {"side": jnp.sign(jax.random.normal(key)), "time": jnp.int32(0)}

    def transition(self, key, state, action):
        return state | {"time": state["time"] + 1}

    def observe(self, key, state, action, next_state):
        return state["side"] + self.sensor_noise * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return super().log_likelihood(observation, state, action, state["side"])

    def reward(self, state, action, next_state):
        return state["time"] * action[0] * state["side"]


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:.*no log_likelihood")
@pytest.mark.parametrize("problem", [Signal(), variant(Signal, log_likelihood=aj.Problem.log_likelihood)])
def test_it_branches_on_continuous_observations(problem):
    solver = wide(problem, simulations=2**16)
    info = aj.plan(problem, solver, aj.init(problem, solver, KEY), KEY)[2]
    assert 0.85 < info.value <= 0.95 + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [aj.Box([0.0] * 20, [1e-3] * 20), aj.Product(aj.Angle(), aj.Choice(5), aj.Choice(5), aj.Box(-1e3, 1e3))]
)
def test_unusual_spaces_at_any_scale_of_reward(space):
    def reward(self, state, action, next_state):
        return Target.reward(self, state, action, next_state) + self.scale * jnp.sum((action == 3) & ~space.continuous)

    problem = variant(Target, action_space=space, horizon=1, reward=reward)
    for scale in 1e-6, 1e9:
        action = aj.Agent(problem.replace(scale=scale), wide(problem, simulations=2**15)).act(simulations=2**17)
        assert np.all(action[~space.continuous] == 3)
        assert np.abs((action - space.low) * space.scale - 0.7)[space.continuous].mean() < 0.04  # At random, 0.29.


def test_nan_is_named():
    problem = Counter(culprit="reward")
    with pytest.raises(aj.ModelError, match="problem's reward returned NaN"):
        aj.Agent(problem, wide(problem, max_depth=3, spread=0.5, simulations=2000)).act()


@pytest.mark.slow
def test_the_tree_makes_few_launches_and_never_waits_for_the_host_within_a_search(monkeypatch, users_flags):
    monkeypatch.setattr("advt_jax.belief.resampling.running_total", jnp.cumsum)  # As on an accelerator.
    problem = aj.make_problem("pushbox2d")
    programs = Programs(
        Setup.checked(problem, aj.make_solver("advt-wide", problem, batching="lockstep", particles=2001, max_depth=2)),
        3,
        jax.devices()[0],
    )
    launches = count_launches(programs.advance.executable().as_text())
    assert 1000 < launches.kernels <= 10_000
    assert launches.round_trips == 3  # The loops over rounds, and around the search and the update.


def test_launches_are_counted_through_loops():
    def count(function):
        return count_launches(jax.jit(function).lower(jnp.ones(5000)).compile().as_text())

    known = count(lambda x: jax.lax.fori_loop(0, 100, lambda _, x: jnp.sort(jnp.sin(x)), x))
    assert 200 <= known.kernels <= 500
    assert known.round_trips == 0
    assert count(lambda x: jax.lax.while_loop(lambda x: x[0] > 0.1, lambda x: jnp.sort(jnp.sin(x)), x)).round_trips == 1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "solver_name"), [("vdptag", "advt-wide"), ("parking3d", "lceopt")])
def test_the_whole_step_lowers_for_accelerators(name, solver_name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = aj.make_problem(name)
    solver = aj.make_solver(solver_name, problem)

    def step(number):
        step_keys = episode.StepKeys(jnp.full(5, number), number.astype(jnp.int32))
        world, event = episode.first_world(problem, problem, solver.particles, step_keys)
        memory, request = (
            jax.tree.map(jnp.zeros_like, solver.memory(problem)),
            episode.Request(1, problem.action_space.low, event.observation),
        )
        _, (action, _) = episode.decide(
            memory, Packed.of((problem, solver)), world.belief.particles, step_keys, request
        )
        return jax.tree.leaves(episode.act(world, Packed.of((problem, problem)), 32.0, step_keys, action))

    text = jax.export.export(jax.jit(jax.vmap(step)), platforms=("cuda", "tpu"))(
        np.arange(8, dtype=np.uint32)
    ).mlir_module()
    assert not re.search(r"callback|stablehlo\.(send|recv|custom_call)|xla_cpu|inlineable", text)
    scatters = re.findall(r'"stablehlo\.scatter".*?stablehlo\.return', text, re.S)
    assert not [each for each in scatters if re.search(r"stablehlo\.add .*<f32>", each)]  # Its order would vary.
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))  # None rounds to TF32.
    with pytest.warns(aj.AdvtWarning, match="likely slower on this GPU than on a CPU; use advt-wide"):
        jax.eval_shape(lambda key: aj.init(problem, aj.make_solver("advt", problem, particles=77), key), KEY)
    jax.clear_caches()


def test_memory_is_linear_in_the_budget():
    problem = aj.make_problem("sensorplacement12")
    needs = [
        aj.planning.preflight.preflight(problem, aj.make_solver("advt-wide", problem, simulations=2**n))
        for n in (17, 20, 23)
    ]
    assert 1024 * needs[0] < 16 * 2**30
    assert needs[2] - needs[1] < 8.5 * (needs[1] - needs[0])


def test_no_solver_lists_a_setting_that_it_ignores():
    problem = aj.make_problem("parking2d")
    for name in "advt-wide", "lceopt", "random":
        with pytest.raises(aj.InputError, match=f"unknown {name} parameter 'exploration'"):
            aj.make_solver(name, problem, exploration=1)
    assert aj.make_solver("advt-plus", problem, preset=False).exploration is None
    assert aj.make_solver("advt-plus", problem).exploration == 10


class Lottery(Target):
    horizon = 1

    def transition(self, key, state, action):
        return 10 * jax.random.normal(key)

    def reward(self, state, action, next_state):
        return super().reward(state, action, next_state) + next_state


def test_lceopt_reports_the_value_of_its_action_and_not_the_luck_of_its_best_trees():
    agent = aj.Agent(Lottery(), aj.make_solver("lceopt", Lottery(), simulations=2**13, particles=16, random_rollout=0))
    errors = [Target().reward(None, agent.act(), None) - agent.info.value for _ in range(25)]
    assert abs(np.mean(errors)) < 0.2  # Three standard errors. The best trees' mean is 4 too high.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["advt", "advt-wide", "lceopt"])
def test_an_enormous_box_is_planned_or_refused_by_name(name):
    with pytest.raises(aj.InputError, match="bounds must lie within"):
        aj.Box(-np.finfo(np.float32).max, np.finfo(np.float32).max)
    problem = variant(Target, action_space=aj.Box([-5e33] * 2, [5e33] * 2), horizon=1, rollout_steps=0)
    solver = aj.make_solver(name, problem, simulations=8192, particles=8)
    if name == "lceopt":
        with pytest.raises(aj.InputError, match=r"bounds lie 1e\+34 apart"):
            aj.Agent(problem, solver)
    else:
        np.testing.assert_allclose(aj.Agent(problem, solver).act(), 2e33, rtol=0.25)
