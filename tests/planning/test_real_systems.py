"""What an agent on a real system needs: its own beliefs, odd sensors, new goals, files and forbidden actions."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import advt_jax as aj
from tests.marks import slow_except
from tests.toys import Linear, Needle, Peek, Tiger, kalman

FILTER = aj.Policy()
FAMILIES = "advt", "advt-plus", "pomcpow", "advt-wide", "lceopt", "mppi", "random"


def test_rebuilds_start_from_the_given_particles():
    agent = aj.Agent(Linear(decay=1, process_noise=0, sensor_noise=0.01), FILTER)
    agent.reset(particles=np.sort(np.random.default_rng(0).normal(50, 0.1, 700)))
    assert agent.particles.shape == (2000,)
    agent.observe([0], 50.2)
    assert agent.status == aj.BeliefStatus.REFRESHED
    assert agent.particles.mean() == pytest.approx(50.198, abs=0.003)
    assert agent.particles.std() == pytest.approx(0.01, rel=0.2)

    agent.reset(particles=[-30, 30, 31])  # So few are hypotheses, and nothing lies between them.
    agent.observe([0], 30.4)
    assert set(agent.particles) == {30}


def test_bad_particles_are_refused_or_left_out():
    agent = aj.Agent(Peek(), FILTER)
    for particles, message in (
        (np.zeros(5), "laid out as"),
        ({"prize": [0.6], "over": [False, False]}, "must have shape"),
        ({"prize": [np.nan], "over": [False]}, "NaN"),
        ({"prize": [], "over": []}, "one or more"),
        ({"prize": [0.6], "over": [True]}, "terminal"),
    ):
        with pytest.raises(aj.InputError, match=message):
            agent.reset(particles=particles)
    with pytest.warns(aj.AdvtWarning, match="1 of the particles are terminal"):
        agent.reset(particles={"prize": [0.5, 9], "over": [False, True]})
    assert set(agent.particles["prize"]) == {0.5}


def test_a_step_without_a_reading_only_moves_the_belief():
    agent = aj.Agent(Linear(), FILTER)
    agent.observe([0.5], None)
    assert (agent.particles.mean(), agent.particles.var()) == pytest.approx((0.5, 0.73), abs=0.07)


class Instruments(Linear):
    def observe(self, key, state, action, next_state):
        return {
            "range": next_state + self.sensor_noise * jax.random.normal(key),
            "signs": jnp.stack([next_state > 0] * 2),
        }

    def log_likelihood(self, observation, state, action, next_state):
        fits = observation["signs"][0] == (next_state > 0)
        return jnp.where(fits, norm.logpdf(observation["range"], next_state, self.sensor_noise), -jnp.inf)


@pytest.mark.slow
def test_observations_may_be_dictionaries():
    agent = aj.Agent(Instruments(), FILTER)
    agent.observe([0.0], {"signs": [True, True], "range": 0.1})
    assert 0 < agent.particles.min() < agent.particles.mean() < 0.5
    with pytest.raises(aj.InputError, match="laid out as"):
        agent.observe([0.0], {"range": 0.1})
    assert aj.check(Instruments()).ok
    recording = aj.record(Instruments(horizon=3), aj.Solver(simulations=100, max_depth=2, delta=100))
    assert np.array_equal(recording.observations["signs"][:, 0], recording.states[1:] > 0)
    assert np.isfinite(aj.log_evidence(Instruments(), [(recording.actions, recording.observations)], jax.random.key(0)))


class Goal(Linear):
    goal: float = 0.5

    def reward(self, state, action, next_state):
        return -((action[0] - self.goal) ** 2)

    def heuristic(self, key, state):
        return 0.0


PLANNER = aj.Solver(simulations=500, max_depth=2, capacity=5000)


def test_a_new_problem_or_solver_takes_effect_and_keeps_the_belief(compilations):
    agent = aj.Agent(Goal(), PLANNER)
    agent.compile()
    agent.observe(action := agent.act(), 1.0)
    before, count = agent.particles, len(compilations)
    agent.problem = agent.problem.replace(goal=-0.5, sensor_noise=0.05)
    assert np.array_equal(agent.particles, before)
    assert (action[0], agent.act()[0]) == pytest.approx((0.5, -0.5), abs=0.3)
    agent.observe([0], 0.7)
    assert agent.particles.std() == pytest.approx(0.05, rel=0.2)
    assert len(compilations) == count

    agent.solver = aj.Policy(lambda key, particles: particles.mean(), particles=100)
    assert agent.particles.shape == (100,)
    assert agent.act(seconds=10)[0] == pytest.approx(0.7, abs=0.05)
    with pytest.raises(aj.InputError, match="doesn't suit the new problem: its state"):
        agent.problem = Needle()


def test_a_copy_and_a_loaded_agent_act_as_the_original(tmp_path):
    agent, path = aj.Agent(Goal(), PLANNER), tmp_path / "agent.npz"
    agent.observe(agent.act(), 1.0)
    agent.save(path)
    assert path.stat().st_size < 100_000
    assert list(tmp_path.iterdir()) == [path]

    def carry_on(agent):
        action = agent.act()
        visits = agent.explain().visits.sum()
        agent.observe(action, 3.0)
        return action.tolist(), visits, agent.status, agent.particles.tolist(), agent.act().tolist()

    others = [copy.deepcopy(agent), aj.Agent.load(path, Goal())]
    original = carry_on(agent)
    assert original[1] > 500  # The tree was reused.
    assert [carry_on(other) for other in others] == [original] * 2

    with pytest.warns(aj.AdvtWarning, match="goal was 0.5 and is -0.5"):
        assert aj.Agent.load(path, Goal(goal=-0.5)).act()[0] < 0
    for problem, message in (Tiger(), "its state is float32"), (Linear(), "Goal, not Linear"):
        with pytest.raises(aj.InputError, match=f"for another problem.*{message}"):
            aj.Agent.load(path, problem)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(aj.InputError, match="damaged"):
        aj.Agent.load(path, Goal())


def test_a_file_holds_no_code(tmp_path):
    policy = aj.Policy(lambda key, particles: -particles.mean())
    aj.Agent(Linear(), policy).save(tmp_path / "agent")
    with pytest.raises(aj.InputError, match="can't hold the policy"):
        aj.Agent.load(tmp_path / "agent", Linear())
    assert aj.Agent.load(tmp_path / "agent", Linear(), policy).act().shape == (1,)
    np.savez(tmp_path / "other.npz", description=np.array([print], object))
    with pytest.raises(aj.InputError, match="not a saved agent"):
        aj.Agent.load(tmp_path / "other.npz", Linear())


class Ledge(Linear):
    """Further is better, and a step past 1 is forbidden. A forbidden action would poison the state."""

    action_space = aj.Product(aj.Box([-1.0], [2.0]), aj.Choice(3))
    horizon = 3
    edge: float = 1.0

    def initial_state(self, key):
        return jax.random.uniform(key, maxval=0.5)

    def allowed(self, state, action):
        return (state + action[0] <= self.edge) & (action[1] != 1)

    def transition(self, key, state, action):
        return jnp.where(self.allowed(state, action), state + action[0], jnp.nan)

    def reward(self, state, action, next_state):
        return next_state + (action[1] == 1)


@pytest.mark.parametrize("name", slow_except(FAMILIES, "advt", "advt-wide", "random"))
def test_forbidden_actions_are_never_played(name):
    settings = {"max_depth": 2} | (
        {"simulations": 2**15} if name in ("advt-wide", "lceopt") else {"simulations": 600, "capacity": 3000}
    )
    settings = {"random": {}, "mppi": {"horizon": 2}}.get(name, settings)
    agent = aj.Agent(Ledge(rollout_steps=2), aj.make_solver(name, Ledge(), particles=200, **settings))
    actions = []
    for _ in range(3):
        actions.append(agent.act())
        assert jax.vmap(agent.problem.allowed, (0, None))(agent.particles, actions[-1]).all()
        agent.observe(actions[-1], agent.particles.mean() + actions[-1][0])
    assert name == "random" or actions[0][0] > 0.25
    agent.problem = agent.problem.replace(edge=-9)
    with pytest.raises(aj.ModelError, match="no action was found that every particle"):
        agent.act()


def test_no_lane_of_a_batch_hands_on_a_forbidden_action():
    seen = []

    class Watched(Ledge):
        def transition(self, key, state, action):
            jax.debug.callback(lambda fine: seen.append(bool(fine)), self.allowed(state, action))
            return state + action[0]

    def values(problem):
        return jax.vmap(lambda key: problem.heuristic(key, jax.random.uniform(key)))(
            jax.random.split(jax.random.key(0), 9)
        )

    jax.block_until_ready(jax.vmap(lambda edge: values(Watched(edge=edge, rollout_steps=3)))(jnp.array([-9, -0.5, 1])))
    jax.effects_barrier()
    assert len(seen) > 50
    assert all(seen)


def test_a_refusal_by_the_true_state_is_counted_and_learned_from():
    class Eager(Ledge):
        def log_likelihood(self, *step):
            return 0.0

    policy = aj.Policy(lambda key, particles: jnp.array([0.999 - particles.max(), 0]), particles=4, refresh_below=0)
    result = aj.evaluate(Eager(), policy, episodes=24)
    assert 0 < result.episodes["refusals"].sum() < 24
    assert np.isfinite(result.returns).all()


class Chase(Needle):
    """The planner knows the second entry, and not the first."""

    def known_at_start(self, state):
        return state[1]

    def initial_state_given(self, key, known):
        return jnp.array([jax.random.uniform(key), known])


@pytest.mark.slow
def test_the_planner_is_told_what_the_problem_declares_and_no_more():
    recording = aj.record(Chase(horizon=14), aj.Policy(lambda key, particles: particles[:, 0].mean()))
    assert aj.BeliefStatus.REFRESHED in recording.statuses
    assert np.all(recording.particles[:, :, 1] == recording.states[0, 1])
    assert recording.particles[0, :, 0].std() == pytest.approx(12**-0.5, abs=0.02)
    assert set(aj.Agent(Chase(), FILTER, known=0.25).particles[:, 1]) == {0.25}

    class Forgetful(Chase):
        def initial_state_given(self, key, known):
            return self.initial_state(key)

    assert "other than what was known" in str(aj.check(Forgetful()))


def test_check_names_float32_when_it_swallows_a_step():
    class Mapped(Linear):
        def initial_state(self, key):
            return 5e6 + jax.random.normal(key)

    findings = aj.check(Mapped(decay=1, process_noise=0))
    assert findings.ok
    assert "float32 lacks the precision for state, entry 0" in findings.warnings[-1]


def homing(key, particles):
    return -0.8 * particles.mean()


@pytest.mark.slow
def test_a_policy_meets_the_same_episodes_in_another_world(tmp_path):
    problem, policy = Linear(), aj.Policy(homing)
    recording = aj.record(problem, policy, world=problem.replace(process_noise=0, decay=0.5))
    np.testing.assert_allclose(recording.states[1:], 0.5 * recording.states[:-1] + recording.actions[:, 0], atol=1e-6)
    believed = kalman(0.8, 0.3, 0.5, recording.actions[:5], recording.observations[:5])[0]
    assert recording.particles[5].mean() == pytest.approx(believed, abs=0.06)

    table = {"problems": [problem], "solvers": ["random", f"{__name__}:homing"], "episodes": 16}
    results = aj.sweep(table | {"grid": {"world.process_noise": [0.3, 0.6]}}, tmp_path)
    assert [(result.solver, result.grid) for result in results][3] == ("homing", {"world.process_noise": 0.6})
    direct = aj.evaluate(problem, policy, world=problem.replace(process_noise=0.6), episodes=16)
    np.testing.assert_array_equal(results[3].returns, direct.returns)
    assert results[0].mean_return < results[2].mean_return > results[3].mean_return
    with pytest.raises(aj.InputError, match="the world doesn't suit"):
        aj.evaluate(problem, policy, world=Needle())


@pytest.mark.slow
def test_lanes_in_lockstep_rebuild_only_the_thin_beliefs():
    problem = Linear(sensor_noise=0.1, horizon=3)
    serial, lockstep = (
        aj.evaluate(problem, aj.Policy(homing, batching=each), episodes=20) for each in ("serial", "lockstep")
    )
    assert 0 < serial.episodes["refreshes"].sum() < 40
    assert np.mean(serial.episodes["refreshes"] == lockstep.episodes["refreshes"]) > 0.8
    np.testing.assert_allclose(serial.returns, lockstep.returns, atol=0.1)
