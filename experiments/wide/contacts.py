"""`advt-wide` against `mppi` at equal time, with eight actuators: `python experiments/wide/contacts.py [DIR]`.

Four fingers, simulated by MuJoCo MJX, push a puck that is seen with noise to a goal. It needs `pip install mujoco-mjx`.
A second run resumes.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from mujoco import mjx

import advt_jax as aj
from advt_jax.planning.intervals import half_width

FINGERS, GOAL = np.array([-0.3, 0.0, 0.3, 0.0, 0.0, -0.3, 0.0, 0.3]), np.array([0.35, 0.2])
EPISODES, STEPS = 12, 15


def disc(name: str, radius: float, collides: str) -> str:
    joints = (f'<joint name="{name}{i}" type="slide" axis="{1 - i} {i} 0" damping="2"/>' for i in (0, 1))
    return f'<body>{"".join(joints)}<geom type="sphere" size="{radius}" mass="0.2" condim="1" {collides}/></body>'


BODIES = [disc(name, 0.06, 'conaffinity="0"') for name in "abcd"] + [disc("puck", 0.12, 'contype="0"')]
MOTORS = [f'<motor joint="{name}{i}" gear="2"/>' for name in "abcd" for i in (0, 1)]
# With one iteration, MJX's solver has no `while_loop`, and so has a gradient.
MODEL = mjx.put_model(
    mujoco.MjModel.from_xml_string(f"""
<mujoco>
  <option timestep="0.08" gravity="0 0 0" solver="Newton" iterations="1" ls_iterations="4"/>
  <worldbody>{"".join(BODIES)}</worldbody>
  <actuator>{"".join(MOTORS)}</actuator>
</mujoco>""")
)
DATA = mjx.make_data(MODEL)


class Hand(aj.Problem):
    """The state has a row of positions and one of speeds, and the puck's come last."""

    action_space = aj.Box([-1.0] * 8, [1.0] * 8)
    discount, horizon = 1.0, STEPS

    def initial_state(self, key: Array) -> Array:
        return jnp.stack([jnp.append(FINGERS, 0.04 * jax.random.normal(key, (2,))), jnp.zeros(10)])

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        forces = action + 0.05 * jax.random.normal(key, (8,))
        data = mjx.step(MODEL, DATA.replace(qpos=state[0], qvel=state[1], ctrl=forces))
        return jnp.stack([data.qpos, data.qvel])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state[0, 8:] + 0.05 * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, next_state[0, 8:], 0.05).sum()

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.linalg.norm(next_state[0, 8:] - GOAL) - 0.005 * jnp.sum(action**2)

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def play(out: Path, name: str, episodes: int, **settings: Any) -> aj.Result:
    solver = aj.make_solver(name, Hand(), particles=500, refresh_below=0, **settings)
    (result,) = aj.sweep({"problems": [Hand()], "solvers": [solver], "episodes": episodes}, out)
    print(result.summary(), flush=True)
    return result


def main(out: Path) -> None:
    wide = play(out / "wide", "advt-wide", EPISODES, simulations=1024)
    pilot = play(out / "pilot", "mppi", 1, horizon=STEPS, simulations=1024)
    simulations = round(1024 * wide.seconds_per_step / pilot.seconds_per_step)
    gains = wide.returns - play(out / "mppi", "mppi", EPISODES, horizon=STEPS, simulations=simulations).returns
    print(f"paired difference {gains.mean():+.2f} ± {half_width(gains):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/contacts"))
