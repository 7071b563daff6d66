"""A two-link arm, simulated by MuJoCo MJX, feels for a target of which it senses only the distance.

pip install mujoco-mjx && python experiments/models/mjx_arm.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import mujoco
from jax import Array
from jax.scipy.stats import norm
from mujoco import mjx

import advt_jax as aj

LINK = 0.5
MODEL = mjx.put_model(
    mujoco.MjModel.from_xml_string(f"""
<mujoco>
  <option timestep="0.1" gravity="0 0 0"><flag contact="disable" constraint="disable"/></option>
  <default>
    <joint axis="0 0 1" damping="1"/>
    <geom type="capsule" fromto="0 0 0 {LINK} 0 0" size="0.02" mass="0.5"/>
  </default>
  <worldbody>
    <body><joint name="shoulder"/><geom/><body pos="{LINK} 0 0"><joint name="elbow"/><geom/></body></body>
  </worldbody>
  <actuator><motor joint="shoulder" gear="3"/><motor joint="elbow" gear="3"/></actuator>
</mujoco>""")
)
DATA = mjx.make_data(MODEL)


class Arm(aj.Problem):
    """The state holds only the joints' angles and speeds, and not all of MJX's data, so that particles stay small."""

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    horizon: int = 30
    sensor_noise: float = 0.02

    def initial_state(self, key: Array) -> Any:
        target = jax.random.uniform(key, (2,), minval=jnp.array([-0.3, 0.3]), maxval=jnp.array([0.3, 0.8]))
        return {"angles": jnp.array([-0.5, 1.0]), "speeds": jnp.zeros(2), "target": target}

    def transition(self, key: Array, state: Any, action: Array) -> Any:
        torques = action + 0.02 * jax.random.normal(key, (2,))
        data = mjx.step(MODEL, DATA.replace(qpos=state["angles"], qvel=state["speeds"], ctrl=torques))
        return {"angles": data.qpos, "speeds": data.qvel, "target": state["target"]}

    def observe(self, key: Array, state: Any, action: Array, next_state: Any) -> Array:
        return _distance(next_state) + self.sensor_noise * jax.random.normal(key)

    def log_likelihood(self, observation: Array, state: Any, action: Array, next_state: Any) -> Array:
        return norm.logpdf(observation, _distance(next_state), self.sensor_noise)

    def reward(self, state: Any, action: Array, next_state: Any) -> Array:
        return 10.0 * self.terminal(next_state) - 0.1

    def terminal(self, state: Any) -> Array:
        return _distance(state) < 0.08

    def success(self, state: Any) -> Array:
        return self.terminal(state)

    def heuristic(self, key: Array, state: Any) -> Array:
        return 9 - 5 * _distance(state)


def _distance(state: Any) -> Array:
    headings = jnp.cumsum(state["angles"])
    tip = LINK * jnp.stack([jnp.cos(headings).sum(), jnp.sin(headings).sum()])
    return jnp.linalg.norm(tip - state["target"])


if __name__ == "__main__":
    arm = Arm()
    for name in "random", "advt-wide":
        solver = aj.make_solver(name, arm, particles=1000, refresh_below=0)
        solver = solver.replace(simulations=8192) if solver.budget else solver
        print(aj.evaluate(arm, solver, episodes=16).summary(), end="\n\n")
