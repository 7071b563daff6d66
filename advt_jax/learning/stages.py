"""A stage of learning is fitted value iteration with an actor and a critic: it collects experience while it trains."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.guides import beliefs, proposals, values
from advt_jax.guides.networks import Network
from advt_jax.guides.values import Parts
from advt_jax.learning import replay, training
from advt_jax.learning.checkpoints import Checkpoint, Checkpoints
from advt_jax.learning.policy import GreedyPolicy
from advt_jax.learning.replay import SEGMENT_STEPS, Experience
from advt_jax.learning.rollouts import UNSTARTED, Collector, Lane, Log, first_lane
from advt_jax.learning.starts import Starts, useful_starts
from advt_jax.learning.survey import Survey, draw_seed, raise_first_fault
from advt_jax.learning.training import Hyperparameters, TrainState
from advt_jax.model.calls import key_shape
from advt_jax.model.problem import Problem
from advt_jax.model.spaces import Space
from advt_jax.xla.compiling import Packed, compiled, on_host, zeros
from advt_jax.xla.devices import backend, local_devices, placement, workers
from advt_jax.xla.settings import JaxSettings

SHARDS = 2
"""The batches of lanes. Their number is fixed, so that the result doesn't depend on the machine's cores."""
FIRST_LEARNING_RATE, LAST_LEARNING_RATE = 3e-3, 1e-4
BUFFER_SEGMENTS, BUFFER_BYTES = 1024, 2**27
"""The most that the replay buffer holds."""
TRACES_PER_HORIZON, MOST_TRACE_DECAY = 10, 0.95
"""λ looks ahead for this fraction of the steps over which rewards still count."""
BELIEF_SCALE_SHARE, LEAST_SCALE_SHARE = 1 / 4, 1 / 20
"""The first scale of the beliefs' network as a share of the states', and the least of any as a share of a reward."""
IMITATION_ITERATIONS = 8


class Sizes(NamedTuple):
    lanes: int
    particles: int
    scenarios: int  # That value each candidate.
    summarised: int  # The particles that give a belief's features.


class Config(NamedTuple):
    sizes: Sizes
    width: int  # Of both hidden layers.
    updates: int  # Of the critic in one iteration. The actor gets half as many.
    least_trace_decay: float


STATES = Config(Sizes(lanes=256, particles=1, scenarios=2, summarised=1), width=64, updates=96, least_trace_decay=0.0)
BELIEFS = Config(
    Sizes(lanes=32, particles=1024, scenarios=64, summarised=128), width=128, updates=64, least_trace_decay=0.5
)


class Stage:
    """Learns the values of states or, after the `earlier` stage's result, those of beliefs. Making it compiles."""

    def __init__(
        self, problem: Problem, survey: Survey, random: np.random.Generator, earlier: Checkpoint | None = None
    ) -> None:
        self._problem, self._model, self._survey, self._random = problem, Packed.of(problem), survey, random
        self._earlier, self._config = earlier, BELIEFS if earlier else STATES
        self._archive = None if earlier else survey.archive
        self._fixed_parts = earlier.parts if earlier else _first_parts(survey)
        self._devices = workers(serial=True) if backend() == "cpu" else local_devices()[:1]
        self.checkpoints = Checkpoints(earlier.returns if earlier else np.zeros(0))
        self.iterations = 0

        features = _belief_features if earlier else _state_features
        feature_count = jax.eval_shape(features, problem, self._fixed_parts, survey.archive.take(np.arange(1))).size
        self._critic, self._actor = self._first_networks(feature_count)
        self._lanes = [self._put(self._unstarted_lanes()) for _ in range(SHARDS)]
        self._buffer, self._stored = self._put(self._empty_buffer(feature_count)), 0

        segments = Experience.shapes(self._config.sizes.lanes, feature_count, problem.action_space.size)
        self._compile(segments)
        if not earlier and survey.estimates is not None and self._fixed_parts.heuristic is None:
            self._imitate_heuristic(survey.estimates, segments)

    def iterate(self, progress: float) -> None:
        """Plays all lanes on, and meanwhile trains on what they played before. `progress` runs from 0 to 1."""
        if self.checkpoints.is_due(progress):
            self.checkpoints.keep(*on_host(self._networks()))
        rate = LAST_LEARNING_RATE + (FIRST_LEARNING_RATE - LAST_LEARNING_RATE) * (1 - progress)
        updates = self._config.updates if self._stored else 0
        tasks = [functools.partial(self._collect, *self._collector_arguments(shard)) for shard in range(SHARDS)]
        tasks.append(functools.partial(self._fit_values, self._critic, self._buffer, self._hyper(updates, rate)))
        tasks.append(functools.partial(self._fit_proposals, self._actor, self._buffer, self._hyper(updates // 2, rate)))
        *collected, self._critic, self._actor = _in_threads(tasks, len(self._devices))

        for shard, (lanes, experience, log) in enumerate(collected):
            self._lanes[shard], log = lanes, on_host(log)
            raise_first_fault(log.faults, log.fault_actions)
            self._add_to_buffer(experience)
            self.checkpoints.record(log.returns[~np.isnan(log.returns)])
            if shard == 0:
                self._add_to_archive(experience, log)
        self.iterations += 1

    def best(self) -> Checkpoint:
        return self.checkpoints.best(*on_host(self._networks()))

    def _first_networks(self, feature_count: int) -> tuple[TrainState, TrainState]:
        hidden = feature_count, self._config.width, self._config.width
        scale = self._survey.reward_scale
        if self._earlier:
            scale = BELIEF_SCALE_SHARE * float(self._earlier.parts.states.scale)
        critic = Network.fresh(self._random, (*hidden, 1), scale)
        actor = Network.fresh(self._random, (*hidden, proposals.output_size(self._problem.action_space)))
        return self._put(TrainState.of(critic)), self._put(TrainState.of(actor))

    def _unstarted_lanes(self) -> Lane:
        sizes = self._config.sizes

        def first_lanes(key: jax.Array) -> Lane:
            keys = jax.random.split(key, sizes.lanes)
            return jax.vmap(lambda key: first_lane(self._problem, key, sizes.particles))(keys)

        lanes: Lane = zeros(jax.eval_shape(first_lanes, key_shape(self._problem)))
        return lanes._replace(step=lanes.step + UNSTARTED)

    def _empty_buffer(self, feature_count: int) -> Experience:
        segment_bytes = 2 * 4 * SEGMENT_STEPS * feature_count  # Two sets of float32 features.
        segments = max(min(BUFFER_SEGMENTS, BUFFER_BYTES // segment_bytes), SHARDS * self._config.sizes.lanes)
        buffer: Experience = zeros(Experience.shapes(segments, feature_count, self._problem.action_space.size))
        return buffer

    def _compile(self, segments: Experience) -> None:
        program, arguments = functools.partial(compiled, device=self._devices[0]), self._collector_arguments(0)
        hyper, space = self._hyper(0, 0), self._problem.action_space
        self._collect = program(_collector(self._config.sizes), *arguments)
        self._store = program(replay.store, self._buffer, segments, np.int32(0), donated=(0,))
        self._fit_values = program(training.fit_values, self._critic, self._buffer, hyper)
        self._fit_proposals = program(_proposal_fitter(space), self._actor, self._buffer, hyper)
        programs = self._collect, self._store, self._fit_values, self._fit_proposals
        for each in programs:
            each.start()
        for each in programs:
            each.wait()

    def _networks(self) -> tuple[Parts, Network]:
        """The guide's parts, and the proposals for known states."""
        critic, actor = self._critic.target_network, self._actor.target_network
        if self._earlier:
            return self._fixed_parts._replace(beliefs=critic, proposals=actor), self._earlier.state_proposals
        return self._fixed_parts._replace(states=critic), actor

    def _collector_arguments(self, shard: int) -> tuple[Any, ...]:
        starts, seed = self._draw_starts(), draw_seed(self._random)
        return self._model, *self._networks(), np.float32(self._survey.cost_limit), seed, self._lanes[shard], starts

    def _draw_starts(self) -> Starts | None:
        """One for each lane: half from the archive's frontier, and half typical."""
        if self._archive is None:
            return None
        half = self._config.sizes.lanes // 2
        starts = self._archive.draw_rare(self._random, half).joined(self._survey.typical.draw(self._random, half))
        return starts.take(self._random.permutation(2 * half))

    def _hyper(self, updates: int, learning_rate: float) -> Hyperparameters:
        effective_horizon = min(self._problem.horizon, 1 / max(1 - float(self._problem.discount), 1e-9))
        trace_decay = np.clip(
            1 - TRACES_PER_HORIZON / effective_horizon, self._config.least_trace_decay, MOST_TRACE_DECAY
        )
        usual = self.checkpoints.usual_return
        return Hyperparameters(
            seed=draw_seed(self._random),
            updates=np.int32(updates),
            stored=np.int32(self._stored),
            learning_rate=np.float32(learning_rate),
            trace_decay=np.float32(trace_decay),
            least_scale=np.float32(min(LEAST_SCALE_SHARE * self._survey.reward_scale, usual)),
            usual_return=np.float32(usual),
        )

    def _add_to_buffer(self, experience: Experience) -> None:
        self._buffer = self._store(self._buffer, experience, np.int32(self._stored))
        self._stored += len(experience.reward)

    def _add_to_archive(self, experience: Experience, log: Log) -> None:
        if self._archive is None or log.visited is None:
            return
        stable = np.asarray(experience.goes_on) & (np.asarray(experience.reward) >= -self._survey.cost_limit)
        self._archive = self._archive.joined(useful_starts(self._problem, log.visited, stable)).thinned(self._random)

    def _imitate_heuristic(self, estimates: np.ndarray, segments: Experience) -> None:
        """Fits the values to a heuristic that is too noisy to build on, as if each were an episode's only reward."""
        typical = self._survey.typical
        rows = self._random.integers(len(typical.steps), size=segments.reward.shape)
        features = np.asarray(_state_features(self._problem, self._fixed_parts, typical.take(rows.ravel())))
        self._add_to_buffer(
            zeros(segments)._replace(
                features=features.reshape(*rows.shape, -1),
                reward=estimates.mean(axis=0)[rows],
                greedy=np.ones(rows.shape, bool),
            )
        )
        for _ in range(IMITATION_ITERATIONS):
            hyper = self._hyper(self._config.updates, FIRST_LEARNING_RATE)
            self._critic = self._fit_values(self._critic, self._buffer, hyper)
        self._stored = 0

    def _put(self, arrays: Any) -> Any:
        return jax.device_put(on_host(arrays), placement(self._devices[0]))


def _first_parts(survey: Survey) -> Parts:
    """The values build on a heuristic that gives the same estimate twice."""
    parts = Parts(survey.encoding, None, None)  # type: ignore[arg-type]
    if survey.estimates is None or np.any(survey.estimates[0] != survey.estimates[1]):
        return parts
    scale = survey.estimates[0].std(dtype=float) or survey.reward_scale
    return parts._replace(heuristic=np.array([survey.estimates[0].mean(dtype=float), scale], survey.estimates.dtype))


@jax.jit
def _state_features(problem: Problem, parts: Parts, starts: Starts) -> Any:
    """As if any heuristic that the values build on were 0."""
    bases = jnp.zeros(len(starts.steps))
    return values.inputs_of(parts, problem, starts.entries, bases, problem.horizon - starts.steps)


def _belief_features(problem: Problem, parts: Parts, starts: Starts) -> Any:
    bases = jnp.zeros((1, len(starts.steps)))
    states = values.values_of_entries(parts, problem, starts.entries[None], bases, jnp.int32(1))
    return beliefs.unweighted_features(parts, states)[0]


@functools.cache  # Programs are shared by the identity of their function.
def _collector(sizes: Sizes) -> Callable[..., Any]:
    def collect(model: Packed, parts: Parts, state_proposals: Network, cost_limit: Any, *inputs: Any) -> Any:
        policy = GreedyPolicy(model.open(), parts, state_proposals, sizes.scenarios, sizes.summarised)
        return Collector(policy, sizes.particles, cost_limit).collect(*inputs)

    return collect


@functools.cache
def _proposal_fitter(space: Space) -> Callable[..., Any]:
    return functools.partial(training.fit_proposals, space)


def _in_threads(tasks: list[Any], threads: int) -> list[Any]:
    settings = JaxSettings.current()

    def run(task: Callable[[], Any]) -> Any:
        with settings.applied():
            return task()

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, tasks))
