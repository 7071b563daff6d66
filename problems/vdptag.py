"""VDP-Tag: catch a target that drifts along a Van der Pol oscillator, with a range sensor that costs to use."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from advt_jax import Angle, Choice, Problem, Product
from advt_problems import sketch
from advt_problems.benchmark import Benchmark, cos_sin, length

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STRIDE = 0.5
BARRIER = 0.2, 3.0  # From the origin, along each half of each axis.
CLEARANCE = 1e-5  # How far short of a barrier the agent stops: well above float32's rounding there.
BEAMS = 8


class Tag(Problem):
    """What VDP-Tag shares with its constrained form, which has no barriers and no charge for looking."""

    action_space = Product(Angle(), Choice(2))
    mu: float = 2.0  # The oscillator's constant.
    target_noise: float = 0.05

    def initial_state(self, key: Array) -> Array:
        return jnp.concatenate([jnp.zeros(2), jax.random.uniform(key, (2,), minval=-4, maxval=4)])

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        cos, sin = cos_sin(action[0])
        agent = self._walk(state[0], state[1], STRIDE * cos, STRIDE * sin)
        noise = self.target_noise * jax.random.normal(key, (2,))
        return jnp.stack([*agent, *self._drift(state[2], state[3])]) + jnp.pad(noise, (2, 0))

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        means, deviations = _readings(action, next_state)
        return means + deviations * jax.random.normal(key, (BEAMS,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.sum(norm.logpdf(observation, *_readings(action, next_state)))

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.where(self.terminal(next_state), 100.0, -1.0)

    def terminal(self, state: Array) -> Array:
        return _tagged(*state)

    def success(self, state: Array) -> Array:
        return self.terminal(state)

    def draw(self, axes: "Axes", states: Any, particles: Any) -> None:
        sketch.frame(axes, (-4.5, -4.5), (4.5, 4.5), states.reshape(-1, 2))
        sketch.cloud(axes, particles[:, 2:])
        sketch.path(axes, states[:, :2], sketch.OWN, "agent")
        sketch.path(axes, states[:, 2:], sketch.OTHER, "target")

    def heuristic(self, key: Array, state: Array) -> Array:
        """A rollout that heads for the target's next noise-free place without looking.

        For the released ADVT's rollout of random actions, set the solver's `random_rollout`.
        """

        # This is `self.rollout` of that policy, with the drift found once a step and no angle in between.
        def chase(carry: tuple[Array, ...], noise: Array) -> tuple[Array, ...]:
            x, y, target_x, target_y, total, weight = carry
            target_x, target_y = self._drift(target_x, target_y)
            share = STRIDE / jnp.maximum(length(target_x - x, target_y - y), 1e-6)
            x, y = self._walk(x, y, share * (target_x - x), share * (target_y - y))
            target_x, target_y = target_x + noise[0], target_y + noise[1]
            tagged = _tagged(x, y, target_x, target_y)
            total += weight * jnp.where(tagged, 100.0, -1.0)
            return (x, y, target_x, target_y, total, jnp.where(tagged, 0, weight * self.discount))

        def step(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            noise = jax.lax.dynamic_slice_in_dim(noises, 2 * index, 2)
            return jax.lax.cond(carry[-1] > 0, chase, lambda carry, _: carry, carry, noise)

        noises = self.target_noise * jax.random.normal(key, (2 * self.rollout_steps,))
        return jax.lax.fori_loop(0, self.rollout_steps, step, (*state, jnp.zeros(()), jnp.ones(())))[4]

    def first_action(self, key: Array, particles: Array) -> Array:
        """Heads for the next noise-free place of the belief's mean target, as VOMCPOW's authors have it."""
        x, y, *target = particles.mean(axis=0)
        target_x, target_y = self._drift(*target)
        return jnp.stack([jnp.arctan2(target_y - y, target_x - x), 0])

    def _walk(self, x: Array, y: Array, dx: Array, dy: Array) -> tuple[Array, Array]:
        return x + dx, y + dy

    def _drift(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Five Runge-Kutta steps of the oscillator."""
        time, inverse = 0.1, 1 / self.mu

        def slope(x: Array, y: Array) -> tuple[Array, Array]:
            return self.mu * (x - y) - (self.mu / 3 * x) * (x * x), x * inverse

        def step(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            x, y = point
            first = slope(x, y)
            second = slope(x + time / 2 * first[0], y + time / 2 * first[1])
            third = slope(x + time / 2 * second[0], y + time / 2 * second[1])
            fourth = slope(x + time * third[0], y + time * third[1])
            dx, dy = (a + 2 * b + 2 * c + d for a, b, c, d in zip(first, second, third, fourth, strict=True))
            return x + time / 6 * dx, y + time / 6 * dy

        return jax.lax.fori_loop(0, 5, step, (x, y))


class VDPTag(Benchmark, Tag):
    """Tag a drifting target, paying to look.

    The state is the agent's x and y, then the target's. The action is a heading and whether to look. The
    observation is eight range readings.
    """

    variants: ClassVar[dict[str, Any]] = {"released": {}, "paper": {}}

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return super().reward(state, action, next_state) - 5.0 * action[1]

    def draw(self, axes: "Axes", states: Any, particles: Any) -> None:
        super().draw(axes, states, particles)
        for x, y in (1, 0), (-1, 0), (0, 1), (0, -1):
            axes.plot([x * end for end in BARRIER], [y * end for end in BARRIER], color=sketch.SOLID, linewidth=2.5)

    def _walk(self, x: Array, y: Array, dx: Array, dy: Array) -> tuple[Array, Array]:
        return _walk(x, y, dx, dy)


def _tagged(x: Array, y: Array, target_x: Array, target_y: Array) -> Array:
    return (target_x - x) ** 2 + (target_y - y) ** 2 < 0.1**2


def _walk(x: Array, y: Array, dx: Array, dy: Array) -> tuple[Array, Array]:
    """Moves the agent, stopping it short of the first barrier."""

    def share(across: Array, step_across: Array, along: Array, step_along: Array) -> Array:
        crosses = (across * step_across < 0) & (jnp.abs(step_across) > jnp.abs(across) - CLEARANCE)
        speed = jnp.where(crosses, jnp.abs(step_across), 1)
        reach = jnp.abs(along + step_along * jnp.minimum(jnp.abs(across) / speed, 1))
        blocked = crosses & (reach >= BARRIER[0]) & (reach <= BARRIER[1])
        return jnp.where(blocked, jnp.maximum(jnp.abs(across) - CLEARANCE, 0) / speed, 1)

    free = jnp.minimum(share(x, dx, y, dy), share(y, dy, x, dx))
    return x + free * dx, y + free * dy


def beam(state: Array) -> Array:
    """The beam that holds the target. Beam k covers the bearings above 45k° up to 45(k + 1)°."""
    dx, dy = jax.lax.stop_gradient((state[2] - state[0], state[3] - state[1]))
    return (jnp.ceil(jnp.arctan2(dy, dx) / (math.pi / 4)).astype(jnp.int32) + BEAMS - 1) % BEAMS


def _readings(action: Array, state: Array) -> tuple[Array, Array]:
    """The mean and deviation of each beam's reading."""
    holds_target = jnp.arange(BEAMS) == beam(state)
    means = jnp.where(holds_target, length(state[2] - state[0], state[3] - state[1]), 1.0)
    return means, jnp.where(holds_target & (action[1] > 0.5), 0.1, 5.0)
