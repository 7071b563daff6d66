"""Fits a boat's drag and thrust to logs of its throttle and noisy positions. It leaves fit_parameters.png.

The speed is never seen. The gradients pass through a particle filter, which works it out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import advt_jax as aj


class Boat(aj.Problem):
    """The state is the position and the speed."""

    action_space = aj.Box([-1.0], [1.0])
    horizon: int = 15
    drag: float = 0.1  # Floats are parameters, which `jax.grad` reaches.
    thrust: float = 0.3

    def initial_state(self, key: Array) -> Array:
        return 0.1 * jax.random.normal(key, (2,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        position, speed = state
        speed += self.thrust * action[0] - self.drag * speed + 0.1 * jax.random.normal(key)
        return jnp.stack([position + speed, speed])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state[0] + 0.5 * jax.random.normal(key)

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, next_state[0], 0.5)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.abs(next_state[0] - 5)

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def main(episodes: int = 30, iterations: int = 100) -> aj.Problem:
    guess, truth = Boat(), Boat(drag=0.3, thrust=0.6)
    recordings = [aj.record(truth, aj.Policy(), episode=number) for number in range(episodes)]  # Random throttle.
    logs = [(recording.actions, recording.observations) for recording in recordings]

    fit = aj.fit_parameters(guess, ["drag", "thrust"], logs, iterations=iterations)
    print(f"fitted {fit.parameters}, where the truth is {truth.drag} and {truth.thrust}")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(fit.history)
    left.set(xlabel="iteration", title="log-likelihood of the logs")
    steps = np.arange(20)
    models = {"first guess": guess.parameters(), "fit": fit.parameters, "truth": truth.parameters()}
    for (name, values), style in zip(models.items(), ("-", "-", ":"), strict=True):
        right.plot(values["thrust"] / values["drag"] * (1 - (1 - values["drag"]) ** steps), style, label=name)
    right.set(xlabel="step", title="speed at full throttle")
    right.legend()
    figure.savefig("fit_parameters.png")
    return fit.problem


if __name__ == "__main__":
    main()
