"""The interface that a POMDP implements."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.parameters import Parameters, require
from advt_jax.model.spaces import Space
from advt_jax.xla.control import only_if
from advt_jax.xla.noise import part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

State = Any
"""One unbatched state: any pytree of arrays."""

NO_HORIZON = 2**30
"""The steps that are left where there is no end."""
MOST_ROLLOUT_STEPS = 10_000
ROLLOUT_TRIES = 8
STEPS_LEFT = "_steps_left"
"""The attribute by which a search tells `rollout` how far off the horizon is."""


class DefaultHorizon(int):
    """A horizon that nobody has named. It tells nothing of when a real task ends."""


class Problem(Parameters):
    """A problem is a POMDP, written as pure JAX functions of one state.

    A subclass sets `action_space` and writes `initial_state`, `transition`, `observe`, `reward` and
    `terminal`. Everything else has a default. Its float attributes are pytree leaves; see `Parameters`.
    """

    action_space: ClassVar[Space]
    discount: float = 0.95
    horizon: int | None = DefaultHorizon(50)
    """The most steps in an episode, or None for an endless task. If it is not given, evaluated episodes have 50 steps,
    and an `Agent` or the pure functions plan for no end."""
    rollout_steps: int = 10
    """The length of `rollout`, and so of the default heuristic."""

    information_weight: float = 0.0
    """What is paid for each nat that a reading tells about the state. It needs `log_likelihood`."""
    cost_limit: float | Sequence[float] | None = None
    """The most that the expected discounted sum of `constraint_cost` may be, with one number for each cost."""
    _optional: ClassVar[Mapping[str, Any]] = {"information_weight": 0.0, "cost_limit": None}

    variants: ClassVar[Mapping[str, Mapping[str, Any]]] = {"default": {}}
    """Named sets of parameter values for `make_problem`. The first is the default."""
    observes_start: ClassVar[bool] = False
    """Whether a reading comes before the first action, from `observe(key, start, action_space.rest, start)`."""
    value_names: ClassVar[Mapping[str, Sequence[str]]] = {}
    """Names for the values of a "state", "action" or "observation" that is one whole number, counted from 0."""
    prng: ClassVar[str | None] = None
    """A JAX generator to use in place of the library's fast one. `jax.random.poisson` needs "threefry2x32"."""

    def initial_state(self, key: Array) -> State:
        """Draws a state from the initial belief."""
        raise NotImplementedError

    def transition(self, key: Array, state: State, action: Array) -> State:
        """Draws the next state."""
        raise NotImplementedError

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Any:
        """Draws an observation, as an array or a pytree of them: integers are discrete, and floats continuous."""
        raise NotImplementedError

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        """Returns the reward of one step."""
        raise NotImplementedError

    def terminal(self, state: State) -> Array:
        """Tells whether the episode ends in `state`."""
        raise NotImplementedError

    def log_likelihood(self, observation: Any, state: State, action: Array, next_state: State) -> Array:
        """Returns the log of the probability or density with which `observe` gives `observation`.

        Where a subclass has none, the library draws an observation and matches it: exactly if it is
        discrete, and by a kernel if it is continuous.
        """
        raise NotImplementedError

    def belief_reward(self, states: State, weights: Array) -> Array:
        """Returns a reward for the belief after a reading, given as stacked states and weights that sum to 1."""
        raise NotImplementedError

    def constraint_cost(self, state: State, action: Array, next_state: State) -> Array:
        """Returns the cost of one step, which `cost_limit` bounds: a number, or a vector of several."""
        raise NotImplementedError

    def allowed(self, state: State, action: Array) -> Array:
        """Tells whether `action` may be played in `state`. `transition` is never given one that may not."""
        return jnp.bool_(True)

    def known_at_start(self, state: State) -> Any:
        """Returns the part of a first state that the planner is told, such as its position, as any pytree."""
        raise NotImplementedError

    def initial_state_given(self, key: Array, known: Any) -> State:
        """Draws a first state of which `known_at_start` gives `known`. A problem has both methods, or neither."""
        raise NotImplementedError

    def heuristic(self, key: Array, state: State) -> Array:
        """Estimates the value of a state that is not terminal. By default, the return of random actions."""
        return self.rollout(key, state, lambda key, _: self.action_space.sample(key))

    def first_action(self, key: Array, particles: State) -> Array:
        """Returns an action that a search tries first, for a belief of equally weighted states, stacked."""
        raise NotImplementedError

    def success(self, state: State) -> Array:
        """Tells whether an episode that ends in `state` succeeded. Without it there is no success rate."""
        raise NotImplementedError

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        """Draws the scene, the states so far and the belief's particles, for `advt show`."""
        raise NotImplementedError

    def preset(self, solver: str) -> Mapping[str, Any]:
        """Returns the parameter values that `make_solver` starts from for the solver of this name."""
        return {}

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """Returns published figures to show beside that solver's, each as (source, mean, 95% half-width)."""
        return ()

    def rollout(self, key: Array, state: State, policy: Callable[[Array, State], Array]) -> Array:
        """Returns the discounted return of `policy(key, state)`, for use in a heuristic.

        It takes `rollout_steps` steps. Within a search it earns nothing beyond the episode's horizon. If the
        policy's action is not allowed it is drawn again a few times, and then the state stays as it is, and earns
        `reward(state, action, state)` as it would in the world.
        """

        def step(keys: Array, state: State) -> tuple[State, Array, Array]:
            def move(problem: Problem, state: State, action: Array) -> tuple[State, Array, Array]:
                moved = problem.transition(keys[1], state, action)
                moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, state)
                return (
                    moved,
                    jnp.asarray(problem.reward(state, action, moved), float),
                    jnp.bool_(problem.terminal(moved)),
                )

            if not defines(self, "allowed"):
                return move(self, state, self.action_space.clip(policy(keys[0], state)))
            actions = jax.vmap(lambda key: self.action_space.clip(policy(key, state)))(
                jax.random.split(keys[0], ROLLOUT_TRIES)
            )
            fine = jax.vmap(lambda action: jnp.bool_(self.allowed(state, action)))(actions)
            action = actions[fine.argmax()]
            idle = state, jnp.asarray(self.reward(state, action, state), float), jnp.bool_(False)
            return only_if(fine.any(), move, (self, state, action), idle)

        def advance(carry: Any, inputs: tuple[Array, Any]) -> tuple[Any, None]:
            (state, total, weight, ended), (taken, draws) = carry, inputs
            ended |= taken >= getattr(self, STEPS_LEFT, self.rollout_steps)
            next_state, reward, ends = parted.finish(draws, state)
            total += jnp.where(ended, 0, weight * reward)
            ended |= jnp.asarray(ends, bool)
            state = jax.tree.map(lambda old, new: jnp.where(ended, old, new), state, next_state)
            return (state, total, weight * self.discount, ended), None

        state = jax.tree.map(jnp.asarray, state)
        parted = part(step, jax.random.split(key), state)
        draws = jax.vmap(parted.draw)(jax.random.split(key, (self.rollout_steps, 2)))
        start = (state, jnp.zeros(()), jnp.ones(()), jnp.asarray(self.terminal(state), bool))
        return jax.lax.scan(advance, start, (jnp.arange(self.rollout_steps), draws))[0][1]

    def validate(self) -> None:
        require("discount", self.discount, 0, 1)
        require("horizon", self.horizon, 1, NO_HORIZON)
        require("rollout_steps", self.rollout_steps, 0, MOST_ROLLOUT_STEPS)


def defines(problem: Problem, method: str) -> bool:
    """Tells whether `problem` has its own version of a method."""
    return getattr(type(problem), method) is not getattr(Problem, method)
