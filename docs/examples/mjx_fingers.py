"""Two fingers, simulated by MuJoCo MJX, push a puck that is seen only roughly to a goal. It leaves mjx_fingers.gif.

It has four actuators and contacts, and compares `advt-wide` with `mppi`. It needs `pip install mujoco-mjx`, and takes
far longer than the other examples.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from matplotlib.patches import Circle
from mujoco import mjx

import advt_jax as aj

FINGER_RADIUS, PUCK_RADIUS, GOAL_RADIUS = 0.06, 0.12, 0.06
FINGERS, PUCK, GOAL = np.array([-0.4, 0.15, -0.4, -0.15]), np.array([0.0, 0.0]), np.array([0.35, 0.2])
SUBSTEPS = 2


def disc(name: str, radius: float, damping: float) -> str:
    joints = (f'<joint name="{name}{i}" type="slide" axis="{1 - i} {i} 0" damping="{damping}"/>' for i in (0, 1))
    return f'<body>{"".join(joints)}<geom type="sphere" size="{radius}" mass="0.2" condim="1"/></body>'


MODEL = mjx.put_model(
    mujoco.MjModel.from_xml_string(f"""
<mujoco>
  <option timestep="0.05" gravity="0 0 0" solver="CG" iterations="4" ls_iterations="4"/>
  <worldbody>{disc("a", FINGER_RADIUS, 2)}{disc("b", FINGER_RADIUS, 2)}{disc("puck", PUCK_RADIUS, 2)}</worldbody>
  <actuator>{"".join(f'<motor joint="{joint}" gear="2"/>' for joint in ("a0", "a1", "b0", "b1"))}</actuator>
</mujoco>""")
)
DATA = mjx.make_data(MODEL)


class State(NamedTuple):
    """Only a part of MJX's data, since every particle is a copy."""

    positions: Array  # x and y of each finger, and then of the puck.
    speeds: Array


class Fingers(aj.Problem):
    """The action is the force on each finger. The observation is the puck's place, with noise."""

    action_space = aj.Box([-1.0] * 4, [1.0] * 4)
    discount: float = 1.0
    horizon: int = 15
    sensor_noise: float = 0.05

    def initial_state(self, key: Array) -> State:
        return State(jnp.concatenate([FINGERS, PUCK + 0.06 * jax.random.normal(key, (2,))]), jnp.zeros(6))

    def transition(self, key: Array, state: State, action: Array) -> State:
        forces = action + 0.05 * jax.random.normal(key, (4,))

        def substep(state: State, _: None) -> tuple[State, None]:
            data = mjx.step(MODEL, DATA.replace(qpos=state.positions, qvel=state.speeds, ctrl=forces))
            return State(data.qpos, data.qvel), None

        return jax.lax.scan(substep, state, length=SUBSTEPS)[0]

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.positions[4:] + self.sensor_noise * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, next_state.positions[4:], self.sensor_noise).sum()

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return -jnp.linalg.norm(next_state.positions[4:] - GOAL) - 0.005 * jnp.sum(action**2)

    def terminal(self, state: State) -> Array:
        return jnp.bool_(False)

    def success(self, state: State) -> Array:
        return jnp.linalg.norm(state.positions[4:] - GOAL) < GOAL_RADIUS

    def draw(self, axes: Any, states: State, particles: State) -> None:
        first, second, puck = states.positions[-1].reshape(3, 2)
        axes.set(xlim=(-0.6, 0.8), ylim=(-0.6, 0.8), aspect="equal")
        axes.add_patch(Circle((GOAL[0], GOAL[1]), GOAL_RADIUS, color="tab:green", alpha=0.6, label="goal"))
        axes.add_patch(Circle(puck, PUCK_RADIUS, color="tab:red", fill=False, label="puck"))
        for finger in first, second:
            axes.add_patch(Circle(finger, FINGER_RADIUS, color="tab:blue"))
        axes.plot(*particles.positions[:, 4:].T, ".", color="tab:orange", markersize=2, label="belief")


def main(episodes: int = 10) -> None:
    problem = Fingers()
    # A rebuild of the belief would replay the physics many thousand times.
    belief: dict[str, Any] = {"particles": 500, "refresh_below": 0}
    wide = aj.make_solver("advt-wide", problem, simulations=256, **belief)
    mppi = aj.make_solver("mppi", problem, horizon=15, simulations=3072, **belief)
    for result in aj.sweep({"problems": [problem], "solvers": [mppi, wide], "episodes": episodes}, "results/mjx"):
        print(result.summary())
    aj.show(aj.record(problem, wide), "mjx_fingers.gif")


if __name__ == "__main__":
    main()
