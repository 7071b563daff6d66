"""Compiles the functions of `lanes` for one device."""

import functools
import math
import time
from typing import Any

import jax
import numpy as np

from advt_jax.planning import lanes
from advt_jax.planning.lanes import Episode, Models, Order, Search
from advt_jax.planning.preflight import Setup
from advt_jax.search.contract import PlanInfo
from advt_jax.xla.compiling import Packed, abstract, compiled, size_in_bytes, zeros
from advt_jax.xla.devices import placement

REBUILT_SHARE = 1 / 16
"""The share of the lanes whose beliefs one call rebuilds, so that a thin lane doesn't make all the others pay."""


def models_of(setup: Setup) -> Models:
    return Models(Packed.of((setup.problem, setup.solver)), Packed.of((setup.problem, setup.world)))


class Programs:
    """The programs for setups of this structure. Each real-valued parameter may vary by lane. Making them compiles."""

    def __init__(self, setup: Setup, count: int, device: Any) -> None:
        started = time.perf_counter()
        self.lanes, self.sharding = count, placement(device)
        self.rebuilt_lanes = math.ceil(count * REBUILT_SHARE)
        setup, seeds = abstract(setup), np.zeros(2, np.uint32)
        models, action = models_of(setup), setup.problem.action_space.low
        episode = lanes.first_episode.eval_shape(models.models, setup.solver.particles, seeds)
        search = Search(setup.solver.memory(setup.problem), action, PlanInfo.blank(action))
        episodes, searches, models, seeds, live = self._per_lane((episode, search, models, seeds, False))
        self._carried = episodes, searches

        program = functools.partial(compiled, donated=(0,), device=device)
        order = Order(*np.zeros(3, np.int32))
        self.advance = program(lanes.advance, self._carried, models, live, order)
        if count == 1:
            self.begin = program(lanes.begin, episodes, models.models, seeds)
            self.rebuild = program(lanes.rebuild, episodes, models.models)
        else:
            listed = np.zeros(self.rebuilt_lanes, np.int32)
            self.begin = program(lanes.in_lockstep(lanes.begin), episodes, models.models, seeds, live)
            self.rebuild = program(lanes.in_some_lanes(lanes.rebuild), episodes, models.models, listed)
        self.advance.start()
        self.begin.start()
        waited = self.advance.wait() + self.begin.wait()
        self.compile_seconds = time.perf_counter() - started if waited else 0.0

    def memory_bytes(self) -> int:
        """The most that a call holds on the device, by XLA's own figures."""
        arguments, working = zip(self.advance.memory_bytes(), self.begin.memory_bytes(), strict=True)
        held = max(size_in_bytes(self._carried), *arguments)
        return int(held + max(working))

    def blank(self) -> tuple[Episode, Search]:
        """New lanes for the programs to carry."""
        return jax.device_put(zeros(self._carried), self.sharding)

    def _per_lane(self, values: Any) -> Any:
        axis = (self.lanes,) if self.lanes > 1 else ()
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*axis, *leaf.shape), leaf.dtype), abstract(values))
