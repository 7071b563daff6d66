"""A stage of learning is fitted value iteration with an actor and a critic: it collects experience while it trains."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.guides.offset import worth
from advt_jax.guides.values import Parts
from advt_jax.learning import initial
from advt_jax.learning.exploring.archive import shelves_of
from advt_jax.learning.exploring.exploration import epsilons
from advt_jax.learning.exploring.starts import Starts, counted_steps
from advt_jax.learning.exploring.survey import Survey, draw_seed, raise_first_fault
from advt_jax.learning.family import Family
from advt_jax.learning.fitting import replay, training
from advt_jax.learning.fitting.checkpoints import Checkpoint, Checkpoints
from advt_jax.learning.fitting.prices import DualAscent
from advt_jax.learning.fitting.replay import SEGMENT_STEPS, Experience
from advt_jax.learning.fitting.rollouts import UNSTARTED, Collector, Cutoffs, Lane, Log, Sizes
from advt_jax.learning.fitting.teacher import LEADING_SHARE, Teacher
from advt_jax.learning.fitting.training import Hyperparameters, TrainState
from advt_jax.model.calls import key_shape
from advt_jax.model.horizon import step_limit
from advt_jax.model.spaces import Space
from advt_jax.search.contract import Planner
from advt_jax.xla.compiling import Compiled, OutOfMemoryError, compiled, on_host, zeros
from advt_jax.xla.devices import backend, device_memory, local_devices, placement, workers
from advt_jax.xla.threads import in_threads

SHARDS = 2
"""The batches of lanes. Their number is fixed, so that the result doesn't depend on the machine's cores."""
ACCELERATOR_WIDTH, MEMORY_SHARE = 16, 0.25
"""An accelerator has so many times a CPU's lanes, buffer and training batch, or fewer if a program of the stage would
take over this share of its memory. Each iteration then does what it does on a CPU, from more experience."""
LEARNING_RATE, LAST_RATE_SHARE = 3e-3, 1 / 30
"""At the start of a stage, and the share of that which is left at its end."""
SLOW_RATE = 1e-3
"""The most for values whose targets are noisy."""
BUFFER_SEGMENTS, BUFFER_BYTES = 1024, 2**27
"""The most that the replay buffer holds."""
TRACES_PER_HORIZON, MOST_TRACE_DECAY = 10, 0.95
"""λ looks ahead for this fraction of the steps over which rewards still count."""
LEAST_SCALE_SHARE = 1 / 20
"""The least scale of a network, as a share of a reward."""
IMITATION_ITERATIONS = 8
OPTIMISM_LASTS = 0.8
"""The share of a stage over which its expectile falls to a half. Values that are fitted to the mean returns of
untrained proposals lose the way to a goal that lies among hazards, and settle on doing nothing."""


class Config(NamedTuple):
    sizes: Sizes
    updates: int  # Of the critic in one iteration,
    actor_updates: int  # and of the actor.
    least_trace_decay: float
    first_expectile: float
    has_noisy_targets: bool
    critic: str  # The names of the parts that are trained.
    actor: str


STATES = Config(
    Sizes(lanes=256, particles=1, scenarios=2, summarised=1),
    updates=96,
    actor_updates=48,
    least_trace_decay=0.0,
    first_expectile=0.95,
    has_noisy_targets=False,
    critic="states",
    actor="state_proposals",
)
BELIEFS = Config(
    Sizes(lanes=32, particles=1024, scenarios=64, summarised=128),
    updates=64,
    actor_updates=64,
    least_trace_decay=0.5,
    first_expectile=0.5,
    has_noisy_targets=True,
    critic="beliefs",
    actor="proposals",
)


class Stage:
    """Trains the networks for beliefs if the checkpoint has any, and otherwise those for states. Making it compiles."""

    def __init__(
        self, family: Family, survey: Survey, random: np.random.Generator, start: Checkpoint, controller: Planner | None
    ) -> None:
        self._controller = controller
        self._family, self._problem, self._survey, self._random = family, family.first.open(), survey, random
        self._parts, self._config = start.parts, STATES if start.parts.beliefs is None else BELIEFS
        self._archive = survey.archive if start.parts.beliefs is None else None
        self._limits = Cutoffs(survey.runaway, np.int32(counted_steps(self._problem)))
        self._devices = workers(serial=True) if backend() == "cpu" else local_devices()[:1]
        level = jax.jit(worth)(start.parts.offset, self._problem, step_limit(self._problem))
        self.iterations, self._dual = 0, None
        if start.parts.prices is not None:
            self._dual = DualAscent(self._problem, start.parts.prices, fall=start.parts.beliefs is not None)

        critic, actor = (getattr(start.parts, name) for name in (self._config.critic, self._config.actor))
        self._critic, self._actor = self._put(TrainState.of(critic)), self._put(TrainState.of(actor))
        self._width = 1 if backend() == "cpu" else ACCELERATOR_WIDTH
        while not self._compiles_to_fit(start.returns, float(level)):
            self._width = max(self._width // 4, 1)

    @property
    def name(self) -> str:
        return self._config.critic

    @property
    def steps(self) -> int:
        """Returns how many steps its lanes have played."""
        return self.iterations * SHARDS * self._sizes.lanes * SEGMENT_STEPS

    @property
    def _sizes(self) -> Sizes:
        return self._config.sizes._replace(lanes=self._width * self._config.sizes.lanes)

    def iterate(self, progress: float) -> None:
        """Plays all lanes on, and meanwhile trains on what they played before. `progress` runs from 0 to 1."""
        if self.checkpoints.is_due(progress) and not self._dual:  # Returns at other prices can't be compared.
            self.checkpoints.keep(on_host(self._current_parts()))
        updates = self._config.updates if self._stored else 0
        for_critic = self._hyper(updates, progress, self._critic_rate())
        for_actor = self._hyper(self._config.actor_updates if self._stored else 0, progress)
        tasks = [
            functools.partial(self._collect, *self._collector_arguments(shard, progress)) for shard in range(SHARDS)
        ]
        tasks.append(functools.partial(self._fit_values, self._critic, self._buffer, for_critic))
        tasks.append(functools.partial(self._fit_proposals, self._actor, self._buffer, for_actor))
        *collected, self._critic, self._actor = in_threads(tasks, len(self._devices))

        returns, costs = [], []
        for shard, (lanes, experience, log) in enumerate(collected):
            self._lanes[shard], log = lanes, on_host(log)
            raise_first_fault(log.faults, log.fault_actions)
            self._add_to_buffer(experience)
            returns.append(log.returns[self._evaluates])
            if log.costs is not None:
                costs.append(log.costs[~np.isnan(log.returns)])
            if shard == 0:
                self._add_to_archive(experience, log)
        self.checkpoints.record(np.concatenate(returns))
        if self._dual:
            self._dual.step(np.concatenate(costs), progress)
        self.iterations += 1

    def best(self) -> Checkpoint:
        return self.checkpoints.best(on_host(self._current_parts()))

    def imitate_heuristic(self) -> None:
        """Fits the values to a heuristic that is too noisy to build on, as if each were an episode's only reward."""
        typical, problem = self._survey.typical, self._problem
        rows = self._random.integers(len(typical.steps), size=self._segments.reward.shape)
        features = np.asarray(initial.state_features(problem, self._parts, typical.take(rows.ravel())))
        estimates = initial.detrended_estimates(problem, self._survey, self._parts.offset)
        self._add_to_buffer(
            zeros(self._segments)._replace(
                features=features.reshape(*rows.shape, -1),
                reward=estimates[rows].astype(features.dtype),
                greedy=np.ones(rows.shape, bool),
            )
        )
        for _ in range(IMITATION_ITERATIONS):
            hyper = self._hyper(self._config.updates, 0)._replace(expectile=np.float32(0.5))
            self._critic = self._fit_values(self._critic, self._buffer, hyper)
        self._stored = 0

    def _current_parts(self) -> Parts:
        trained = {self._config.critic: self._critic.target_network, self._config.actor: self._actor.target_network}
        return self._parts._replace(prices=self._dual and self._dual.prices, **trained)  # type: ignore[arg-type]

    def _unstarted_lanes(self) -> Lane:
        sizes = self._sizes

        def first_lane(family: Family, parts: Parts, limits: Cutoffs, teacher: Teacher | None, key: jax.Array) -> Lane:
            return Collector(family, parts, sizes, limits, teacher).first_lane(key)

        key = key_shape(self._problem)
        one = jax.eval_shape(first_lane, self._family, self._parts, self._limits, self._teacher(0), key)
        lanes: Lane = zeros(
            jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((sizes.lanes, *leaf.shape), leaf.dtype), one)
        )
        return lanes._replace(step=lanes.step + UNSTARTED)

    def _empty_buffer(self, feature_count: int) -> Experience:
        segment_bytes = 2 * 4 * SEGMENT_STEPS * feature_count  # Two sets of float32 features.
        segments = max(min(BUFFER_SEGMENTS, BUFFER_BYTES // segment_bytes), SHARDS * self._config.sizes.lanes)
        buffer: Experience = zeros(
            Experience.shapes(self._width * segments, feature_count, self._problem.action_space.size)
        )
        return buffer

    def _compiles_to_fit(self, earlier_returns: np.ndarray, level: float) -> bool:
        """Sets the stage up at its width, and tells whether that leaves room on the device. The least width must."""
        self._evaluates = epsilons(self._sizes.lanes) == 0
        self.checkpoints = Checkpoints(SHARDS * int(self._evaluates.sum()), earlier_returns, level)
        feature_count = len(self._critic.network.weights[0])
        self._segments = Experience.shapes(self._sizes.lanes, feature_count, self._problem.action_space.size)
        self._lanes = [self._unstarted_lanes() for _ in range(SHARDS)]
        self._buffer, self._stored = self._empty_buffer(feature_count), 0
        try:
            needed = max(sum(program.memory_bytes()) for program in self._compile())
        except OutOfMemoryError:
            if self._width == 1:
                raise
            return False
        if self._width > 1 and needed > MEMORY_SHARE * device_memory():
            return False
        self._lanes, self._buffer = self._put((self._lanes, self._buffer))
        return True

    def _compile(self) -> tuple[Compiled, ...]:
        program, arguments = functools.partial(compiled, device=self._devices[0]), self._collector_arguments(0, 0)
        hyper, (fit_values, fit_proposals) = self._hyper(0, 0), _fitters(self._problem.action_space, self._width)
        self._collect = program(_collector(self._sizes), *arguments)
        self._store = program(replay.store, self._buffer, self._segments, np.int32(0), donated=(0,))
        self._fit_values = program(fit_values, self._critic, self._buffer, hyper)
        self._fit_proposals = program(fit_proposals, self._actor, self._buffer, hyper)
        programs = self._collect, self._store, self._fit_values, self._fit_proposals
        for each in programs:
            each.start()
        return programs

    def _collector_arguments(self, shard: int, progress: float) -> tuple[Any, ...]:
        starts, seed, teacher = self._draw_starts(), draw_seed(self._random), self._teacher(progress)
        return self._family, self._current_parts(), self._limits, teacher, seed, self._lanes[shard], starts

    def _teacher(self, progress: float) -> Teacher | None:
        return None if self._controller is None else Teacher(self._controller, np.bool_(progress < LEADING_SHARE))

    def _draw_starts(self) -> Starts | None:
        """Draws a start for each lane: half from the archive's frontier, and half typical."""
        if self._archive is None:
            return None
        half = self._sizes.lanes // 2
        starts = self._archive.draw(self._random, half).joined(self._survey.typical.draw(self._random, half))
        if not self._survey.has_clock and self._problem.horizon is not None:
            starts = starts.delayed(self._random, self._problem.horizon)
        return starts.take(self._random.permutation(2 * half))

    def _critic_rate(self) -> float:
        """Returns the rate before it is annealed. For noisy targets it falls as 1/√t, as in stochastic approximation.

        A network that follows them closely drowns what the values of states say about the actions, and the longer it
        does so, the more.
        """
        if not self._config.has_noisy_targets:
            return LEARNING_RATE
        return min(LEARNING_RATE / math.sqrt(1 + self.iterations), SLOW_RATE)

    def _hyper(self, updates: int, progress: float, first_rate: float = LEARNING_RATE) -> Hyperparameters:
        effective_horizon = min(step_limit(self._problem), 1 / max(1 - float(self._problem.discount), 1e-9))
        trace_decay = np.clip(
            1 - TRACES_PER_HORIZON / effective_horizon, self._config.least_trace_decay, MOST_TRACE_DECAY
        )
        usual = self.checkpoints.usual_return
        return Hyperparameters(
            seed=draw_seed(self._random),
            updates=np.int32(updates),
            stored=np.int32(self._stored),
            learning_rate=np.float32(first_rate * np.interp(progress, (0, 1), (1, LAST_RATE_SHARE))),
            trace_decay=np.float32(trace_decay),
            least_scale=np.float32(min(LEAST_SCALE_SHARE * self._survey.reward_scale, usual)),
            usual_return=np.float32(usual),
            expectile=np.float32(np.interp(progress, (0, OPTIMISM_LASTS), (self._config.first_expectile, 0.5))),
        )

    def _add_to_buffer(self, experience: Experience) -> None:
        self._buffer = self._store(self._buffer, experience, np.int32(self._stored))
        self._stored += len(experience.reward)
        if self._stored >= 2 * len(self._buffer.reward):  # A whole lap changes nothing, and the count is an int32.
            self._stored -= len(self._buffer.reward)

    def _add_to_archive(self, experience: Experience, log: Log) -> None:
        if self._archive is None or log.visited is None:
            return
        some = slice(None, None, self._width)  # The host keeps the archive, and the device waits for it.
        visited, rewards, goes_on = log.visited.take(some), log.rewards[some], np.asarray(experience.goes_on)[some]
        runaway = self._limits.runaway
        useful = goes_on & visited.are_useful(self._problem, runaway, rewards)
        shelves = shelves_of(rewards - runaway.usual_reward, goes_on)
        self._archive = self._archive.extended(self._random, visited.take(useful), shelves[useful])

    def _put(self, arrays: Any) -> Any:
        return jax.device_put(on_host(arrays), placement(self._devices[0]))


@functools.cache  # Programs are shared by the identity of their function.
def _collector(sizes: Sizes) -> Callable[..., Any]:
    def collect(family: Family, parts: Parts, limits: Cutoffs, teacher: Teacher | None, *inputs: Any) -> Any:
        return Collector(family, parts, sizes, limits, teacher).collect(*inputs)

    return collect


@functools.cache
def _fitters(space: Space, width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    steps = width * training.BATCH_STEPS
    fit_values = functools.partial(training.fit_values, batch_steps=steps)
    return fit_values, functools.partial(training.fit_proposals, space, batch_steps=steps)
