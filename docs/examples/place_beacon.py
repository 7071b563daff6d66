"""Asks where a beacon should stand, for a robot that must follow a route and is held to it most at a narrow gate.

It leaves place_beacon.png.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import advt_jax as aj

STEPS, GATE = 12, 8
ROUTE = np.stack([np.linspace(0, 10, STEPS + 1), 2 * np.sin(np.linspace(0, 1.5 * np.pi, STEPS + 1))], axis=1)


class State(NamedTuple):
    place: Array
    step: Array


class Route(aj.Problem):
    """The action is a move. The reading is the place, and is the noisier the further the beacon is."""

    action_space = aj.Box([-2.0, -2.0], [2.0, 2.0])
    discount: float = 1.0
    horizon: int = STEPS
    beacon: np.ndarray = np.array([1.0, -3.0])
    slip: float = 0.3
    least_noise: float = 0.15
    fading: float = 0.25

    def initial_state(self, key: Array) -> State:
        return State(0.3 * jax.random.normal(key, (2,)), jnp.int32(0))

    def transition(self, key: Array, state: State, action: Array) -> State:
        return State(state.place + action + self.slip * jax.random.normal(key, (2,)), state.step + 1)

    def noise(self, state: State) -> Array:
        return jnp.sqrt(self.least_noise**2 + self.fading**2 * jnp.sum((state.place - self.beacon) ** 2))

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.place + self.noise(next_state) * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, next_state.place, self.noise(next_state)).sum()

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        miss = jnp.sum((next_state.place - jnp.asarray(ROUTE)[next_state.step]) ** 2)
        return -jnp.where(next_state.step == GATE, 10, 1) * miss

    def terminal(self, state: State) -> Array:
        return state.step >= STEPS

    def heuristic(self, key: Array, state: State) -> Array:
        return jnp.zeros(())  # Each step can mend the last one's miss, so little depends on the place.


def main(iterations: int = 24, episodes: int = 32) -> Any:
    problem = Route()
    solver = aj.make_solver("advt-wide", problem, simulations=4096, max_depth=1, particles=500, refresh_below=0)
    design = aj.optimize_problem(
        problem, solver, {"beacon": ([0, -4], [10, 4])}, iterations=iterations, episodes=episodes
    )
    print(design.summary())
    slopes = aj.sensitivity(design.problem, solver, ["slip", "fading", "least_noise"], episodes=16 * episodes)
    print(slopes.summary())

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    plan, bars = figure.subplots(1, 2, width_ratios=[3, 2])
    plan.plot(*ROUTE.T, ".-", color="tab:gray", label="route")
    plan.plot(*ROUTE[GATE], "s", color="tab:red", markersize=9, label="gate")
    plan.plot(*design.path["beacon"].T, ".-", color="tab:blue", alpha=0.6, label="the beacon's climb")
    plan.plot(*design.parameters["beacon"], "*", color="tab:blue", markersize=18, label="best place")
    plan.set(title=f"Moving the beacon gains {design.gain:.1f} ± {design.gain_ci95:.1f}", aspect="equal")
    plan.legend(loc="lower center", fontsize="small")
    worths, errors = np.transpose(list(slopes.tenths().values()))
    bars.barh(list(slopes.tenths()), worths, xerr=errors, color="tab:orange", capsize=3)
    bars.set(title="What a tenth more then costs", xlabel="change in the mean return")
    figure.savefig("place_beacon.png", dpi=110)
    return design


if __name__ == "__main__":
    main()
