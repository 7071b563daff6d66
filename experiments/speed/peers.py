"""Times the Python peers on the nearest equal work. They come with the extra `bench`."""

import importlib.util
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj

GRID = 11  # mctx gets 121 actions, about as many as the C++ has at the root.
NOISE = 0.3
WIDENING = {
    "exploration": 10.0,
    "action_factor": 4.0,
    "action_exponent": 0.25,
    "observation_factor": 2.0,
    "observation_exponent": 0.1,
}


def _best_seconds(run: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):  # The first may compile.
        began = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return min(times)


def _our_rate(problem: aj.Problem, solver: aj.Solver) -> float:
    """The first step of an episode, from an empty tree, as the peers are timed."""
    state = aj.init(problem, solver, jax.random.key(0))
    return solver.simulations / _best_seconds(lambda: aj.plan(problem, solver, state, jax.random.key(1)))


def mctx() -> dict[str, list[Any]]:
    """mctx has no beliefs, so it searches from one known state of Pushbox2D, at the same depth of 2."""
    if importlib.util.find_spec("mctx") is None:
        return {"mctx": ["not installed", ""]}
    import mctx as peer

    problem, lanes = aj.make_problem("pushbox2d"), 8
    side = jnp.linspace(-1, 1, GRID)
    actions, logits = jnp.stack(jnp.meshgrid(side, side), -1).reshape(-1, 2), jnp.zeros((lanes, GRID**2))

    def step(key: Array, index: Array, state: Array) -> tuple[Array, ...]:
        moved = problem.transition(key, state, actions[index])
        discount = jnp.where(problem.terminal(moved), 0.0, problem.discount)
        return problem.reward(state, actions[index], moved), discount, problem.heuristic(key, moved), moved

    def recurrent(_: None, key: Array, indices: Array, states: Array) -> tuple[Any, Array]:
        reward, discount, value, moved = jax.vmap(step)(jax.random.split(key, lanes), indices, states)
        return peer.RecurrentFnOutput(reward=reward, discount=discount, prior_logits=logits, value=value), moved

    def rates(simulations: int) -> list[Any]:
        @jax.jit
        def search(key: Array) -> Array:
            states = jax.vmap(problem.initial_state)(jax.random.split(key, lanes))
            root = peer.RootFnOutput(prior_logits=logits, value=jnp.zeros(lanes), embedding=states)
            return peer.muzero_policy(None, key, root, recurrent, simulations, max_depth=2).action

        ours = _our_rate(problem, aj.make_solver("advt", problem, simulations=simulations))
        return [lanes * simulations / _best_seconds(lambda: search(jax.random.key(0))), ours]

    return {f"mctx against advt, pushbox2d, {count:,} simulations": rates(count) for count in (200, 2000)}


class Homing(aj.Problem):
    """Steer a noisy point in the plane to the origin. `pomdp_planners` has the same model in NumPy."""

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    rollout_steps = 9  # The peer rolls out to a total depth of 10, so ours takes at least as many steps.

    def initial_state(self, key: Array) -> Array:
        return 3 + jax.random.normal(key, (2,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return state + action + NOISE * jax.random.normal(key, (2,))

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state + NOISE * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.sum((observation - next_state) ** 2) / (2 * NOISE**2) - math.log(2 * math.pi * NOISE**2)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.sum(jnp.abs(state))

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def pomdp_planners() -> dict[str, list[Any]]:
    work = "POMDPPlanners' POMCPOW against ours, homing, 2,000 simulations"
    if importlib.util.find_spec("POMDPPlanners") is None:
        return {work: ["not installed", ""]}
    from POMDPPlanners.core.belief import WeightedParticleBelief
    from POMDPPlanners.core.environment import Environment, SpaceInfo, SpaceType
    from POMDPPlanners.planners.mcts_planners.pomcpow import POMCPOW
    from POMDPPlanners.planners.planners_utils.dpw import ActionSampler

    random = np.random.default_rng(0)

    def noisy(centre: np.ndarray, count: int) -> np.ndarray:
        return centre + NOISE * random.standard_normal(2 if count == 1 else (count, 2))

    def log_density(centre: np.ndarray, points: Any) -> np.ndarray:
        return -((np.atleast_2d(points) - centre) ** 2).sum(1) / (2 * NOISE**2) - math.log(2 * math.pi * NOISE**2)

    methods = {
        "sample_next_state": lambda self, state, action, n_samples=1: noisy(state + action, n_samples),
        "sample_observation": lambda self, next_state, action, n_samples=1: noisy(next_state, n_samples),
        "transition_log_probability": lambda self, state, action, next_states: log_density(state + action, next_states),
        "observation_log_probability": lambda self, next_state, action, observations: log_density(
            next_state, observations
        ),
        "reward": lambda self, state, action, next_state=None: -abs(state[0]) - abs(state[1]),
        "is_terminal": lambda self, state: False,
        "is_equal_observation": lambda self, observation1, observation2: np.array_equal(observation1, observation2),
        "hash_action": lambda self, action: action.tobytes(),
        "hash_observation": lambda self, observation: observation.tobytes(),
        # The planner is handed its belief, and never asks for these.
        "initial_state_dist": None,
        "initial_observation_dist": None,
    }
    spaces = SpaceInfo(SpaceType.CONTINUOUS, SpaceType.CONTINUOUS)
    planner = POMCPOW(
        environment=type("Homing", (Environment,), methods)(0.95, "homing", spaces),
        action_sampler=type(
            "Uniform", (ActionSampler,), {"sample": lambda self, belief_node=None: random.uniform(-1, 1, 2)}
        )(),
        discount_factor=0.95,
        depth=9,
        exploration_constant=WIDENING["exploration"],
        k_a=WIDENING["action_factor"],
        alpha_a=WIDENING["action_exponent"],
        k_o=WIDENING["observation_factor"],
        alpha_o=WIDENING["observation_exponent"],
        n_simulations=2000,
        name="pomcpow",
    )
    belief = WeightedParticleBelief(list(3 + random.standard_normal((1000, 2))), np.full(1000, -math.log(1000)))
    ours = aj.make_solver("pomcpow", Homing(), simulations=2000, max_depth=10, particles=1000).replace(**WIDENING)
    return {work: [2000 / _best_seconds(lambda: planner.action(belief)[0]), _our_rate(Homing(), ours)]}
