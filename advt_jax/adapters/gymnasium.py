"""Offers a problem as a Gymnasium environment."""

from typing import Any

import jax
import numpy as np

from advt_jax.errors import InputError
from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, defines
from advt_jax.planning import episode
from advt_jax.xla.compiling import on_host

try:
    import gymnasium
except ImportError:
    raise ImportError("this needs Gymnasium; install advt-jax with the extra [gymnasium]") from None

_start, _move = jax.jit(episode.first_state), jax.jit(episode.move)
_success = jax.jit(lambda problem, state: problem.success(state))


class ProblemEnv(gymnasium.Env[np.ndarray, Any]):
    """The episodes of `evaluate`: `reset(seed=s)` starts episode 0 of that seed, and each later `reset()` the next.

    An observation is a flat array. Before the first action it is all zeros, unless the problem `observes_start`. A
    space that is one `Choice` is `Discrete`. Any other is a `Box`, whose choices are rounded to the nearest option.
    Rewards are not discounted. In a terminal state, even the first, `step` plays nothing and pays 0. Under a limit,
    the information has each step's "cost". There is no belief, so a problem that rewards one is refused.
    """

    def __init__(self, problem: Problem) -> None:
        if objective.rewards_beliefs(problem):
            raise InputError("an environment keeps no belief, so it can't pay information_weight or belief_reward")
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
        self._terminal = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        """The information has "terminal" for a start that is, and "known" if the problem has `known_at_start`."""
        super().reset(seed=seed)
        self._seed, self._episode = (self._seed, self._episode + 1) if seed is None else (seed, 0)
        self._step = 0
        self._state = _start(self.problem, self._step_keys(0))
        self._terminal = bool(calls.terminal(self.problem, self._state))
        info: dict[str, Any] = {"terminal": True} if self._terminal else {}
        if defines(self.problem, "known_at_start"):
            info["known"] = on_host(calls.known_at_start(self.problem, self._state))
        if self.problem.observes_start and not self._terminal:
            return self._play(episode.FIRST_READING, self.problem.action_space.rest).observation.flatten(), info
        return self._blank.copy(), info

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
        if self._terminal:
            return self._blank.copy(), 0.0, True, False, self._info(refused=False, costs=0.0)
        outcome = self._play(self._step, played)
        self._step += 1
        self._terminal = bool(outcome.ended) and bool(calls.terminal(self.problem, self._state))
        truncated = bool(outcome.ended) and not self._terminal
        return (
            outcome.observation.flatten(),
            float(outcome.reward),
            self._terminal,
            truncated,
            self._info(outcome.refused, outcome.costs),
        )

    def _play(self, step: int, action: np.ndarray) -> Any:
        state, outcome = _move(self.problem, self._state, self._step_keys(step), action)
        outcome = on_host(outcome)
        calls.raise_fault(outcome.update.fault, action)
        self._state = state
        return outcome

    def _info(self, refused: Any, costs: Any) -> dict[str, Any]:
        info: dict[str, Any] = {"refused": bool(refused)}
        if objective.is_constrained(self.problem):
            info["cost"] = np.resize(costs, objective.limit_shape(self.problem)).tolist()
        if defines(self.problem, "success"):
            info["is_success"] = bool(_success(self.problem, self._state))
        return info

    def _step_keys(self, step: int) -> episode.StepKeys:
        return episode.StepKeys.of(self._seed, self._episode, step)
