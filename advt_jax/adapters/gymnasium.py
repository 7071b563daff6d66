"""Offers a problem as a Gymnasium environment."""

from typing import Any

import jax
import numpy as np

from advt_jax.errors import InputError, ModelError
from advt_jax.model import calls
from advt_jax.model.problem import Problem, defines
from advt_jax.planning import episode
from advt_jax.xla.compiling import on_host

try:
    import gymnasium
except ImportError:
    raise ImportError("this needs Gymnasium; install advt-jax with the extra [gymnasium]") from None

_start, _move = jax.jit(episode.first_state), jax.jit(episode.move)


class ProblemEnv(gymnasium.Env[np.ndarray, Any]):
    """The episodes of `evaluate`: `reset(seed=s)` starts episode 0 of that seed, and each later `reset()` the next.

    An observation is a flat array, and all zeros before the first action. A space that is one `Choice` is `Discrete`.
    Any other is a `Box`, whose choices are rounded to the nearest option. Rewards are not discounted.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, space, seen = problem, problem.action_space, calls.shapes(problem)[1]
        self._options = space.axes[0].options if space.size == 1 else ()
        spaces, limits = gymnasium.spaces, np.iinfo(np.int32)
        self.action_space = (
            spaces.Discrete(len(self._options))
            if self._options
            else spaces.Box(space.low, space.high, dtype=space.low.dtype.type)
        )
        low, high = (-np.inf, np.inf) if calls.is_continuous(seen) else (limits.min, limits.max)
        self._blank = np.zeros(seen.size, seen.dtype)
        self.observation_space = spaces.Box(low, high, self._blank.shape, seen.dtype.type)
        self._seed, self._episode, self._step = int(self.np_random.integers(2**31)), -1, 0
        self._state: Any = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        """The information has "known" if the problem has `known_at_start`."""
        super().reset(seed=seed)
        self._seed, self._episode = (self._seed, self._episode + 1) if seed is None else (seed, 0)
        self._step = 0
        self._state = _start(self.problem, self._ticket())
        known = calls.known_at_start(self.problem, self._state)
        return self._blank.copy(), {} if known is None else {"known": on_host(known)}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """A forbidden action leaves the state as it is, and sets "refused" in the information."""
        if self._state is None:
            raise InputError("call reset before step")
        if self._options and not self.action_space.contains(action):
            raise InputError(f"the action must be a whole number below {len(self._options)}, not {action!r}")
        space = self.problem.action_space
        played = np.asarray(self._options[action] if self._options else action, space.low.dtype).ravel()
        if played.size != space.size or not np.isfinite(played).all():
            raise InputError(f"the action must be {space.size} finite number(s), not {action!r}")
        state, _, event = _move(self.problem, self._state, self._ticket(), played)
        event = on_host(event)
        error: ModelError | None = calls.fault_error(event.update.fault, played)
        if error:
            raise error
        self._state, self._step = state, self._step + 1
        terminal = bool(event.ended) and bool(calls.terminal(self.problem, state))
        info = {"refused": bool(event.refused)}
        if defines(self.problem, "success"):
            info["is_success"] = bool(event.success)
        return event.observation.flatten(), float(event.reward), terminal, bool(event.ended) and not terminal, info

    def _ticket(self) -> episode.Ticket:
        return episode.Ticket.issue(self._seed, self._episode, self._step)
