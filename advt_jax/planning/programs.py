"""Compiles the functions of `lanes` for one device."""

import contextlib
import functools
import math
from typing import Any

import jax
import numpy as np

from advt_jax.planning import lanes
from advt_jax.planning.lane_models import Models, Varied, lane_shapes
from advt_jax.planning.lanes import Episode, Order, Search
from advt_jax.planning.preflight import Setup
from advt_jax.search.contract import PlanInfo
from advt_jax.search.engine import engine
from advt_jax.xla.compiling import Compiled, OutOfMemoryError, abstract, compiled, size_in_bytes, zeros
from advt_jax.xla.devices import device_memory, placement

REBUILT_SHARES = 1 / 16, 1 / 4, 1
"""The belief's rebuild has a program for each of these shares of the lanes, so that a few thin ones cost little."""


class Programs:
    """The programs for setups of this structure, which may differ in any number and in the `varied` arrays.

    Each compiles when it is first started or called.

    Attributes:
      models: The shapes of the lanes' parameters.
      advance: Plays whole rounds.
      searching: Plays the search of a round, and `updating` the rest. Both are `advance`, unless they were asked for
        `in_halves`. All solvers then share `updating`, which suits a caller who watches the rounds of several.
      rebuilds: The programs that rebuild beliefs, by how many lanes each takes.
    """

    def __init__(
        self, setup: Setup, count: int, device: Any, varied: Varied = frozenset(), in_halves: bool = False
    ) -> None:
        self.lanes, self.sharding = count, placement(device)
        self.models = models = lane_shapes(setup, count, varied)
        setup, seeds = abstract(setup), np.zeros(2, np.uint32)
        action = setup.problem.action_space.low
        episode = lanes.first_episode.eval_shape(Models.of(setup).models, setup.solver.particles, seeds)
        search = Search(engine(setup.solver).memory(setup.problem), action, PlanInfo.blank(action))
        episodes, searches, seeds, live = self._per_lane((episode, search, seeds, False))
        self._carried = episodes, searches

        program = functools.partial(compiled, donated=(0,), device=device)
        order = Order(*np.zeros(3, np.int32))
        self.advance = program(lanes.advance, self._carried, models, live, order)
        self.searching = self.updating = self.advance
        if in_halves:
            self.searching = program(lanes.advance, self._carried, models, live, order._replace(updates=None))
            self.updating = program(
                lanes.advance, *_for_update(self._carried, models), live, order._replace(searches=None)
            )
        if count == 1:
            self.begin = program(lanes.begin, episodes, models.models, seeds)
            self.rebuilds = {1: program(lanes.rebuild, episodes, models.models)}
        else:
            self.begin = program(lanes.in_lockstep(lanes.begin), episodes, models.models, seeds, live)
            self.rebuilds = {
                width: program(lanes.in_some_lanes(lanes.rebuild), episodes, models.models, np.zeros(width, np.int32))
                for width in (math.ceil(count * share) for share in REBUILT_SHARES)
            }

    def play(self, carried: tuple[Episode, Search], models: Models, live: Any, order: Order) -> Any:
        """Calls `lanes.advance`, by the program that suits the `order`."""
        if self.searching is self.advance or (order.searches and order.updates):
            return self.advance(carried, models, live, order)
        if order.searches:
            return self.searching(carried, models, live, order._replace(updates=None))
        (episodes, searches), outputs = self.updating(
            *_for_update(carried, models), live, order._replace(searches=None)
        )
        return (episodes, searches._replace(memory=carried[1].memory)), outputs

    @property
    def rebuilt_lanes(self) -> int:
        """Returns the most lanes that one call rebuilds.

        That is all of them, unless their rebuild has proved too large.
        """
        return max(self.rebuilds)

    def rebuild_for(self, thin: int) -> tuple[Compiled, int, float]:
        """Returns the narrowest rebuild for so many lanes that fits in memory, its width, and the wait for it."""
        waited = 0.0
        while True:
            width = min(width for width in self.rebuilds if width >= min(thin, self.rebuilt_lanes))
            program = self.rebuilds[width]
            if width == min(self.rebuilds):
                return program, width, waited + program.wait()
            with contextlib.suppress(OutOfMemoryError):
                waited += program.wait()
                if self._held_bytes() + program.memory_bytes()[1] <= device_memory():
                    return program, width, waited
            self.rebuilds = {other: each for other, each in self.rebuilds.items() if other < width}

    def memory_bytes(self) -> int:
        """Returns the most that a call holds on the device, by XLA's own figures, apart from a rebuild."""
        return self._held_bytes() + max(each.memory_bytes()[1] for each in (self.searching, self.updating, self.begin))

    def blank(self) -> tuple[Episode, Search]:
        """New lanes for the programs to carry."""
        return jax.device_put(zeros(self._carried), self.sharding)

    def _held_bytes(self) -> int:
        return max(size_in_bytes(self._carried), self.searching.memory_bytes()[0])

    def _per_lane(self, values: Any) -> Any:
        axis = (self.lanes,) if self.lanes > 1 else ()
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*axis, *leaf.shape), leaf.dtype), abstract(values))


def _for_update(carried: tuple[Episode, Search], models: Models) -> tuple[tuple[Episode, Search], Models]:
    """Leaves out all that depends on the solver."""
    return (carried[0], carried[1]._replace(memory=None)), models._replace(pair=None)


def compile_side_by_side(devices: list[Programs], with_rebuilds: bool = False) -> bool:
    """Makes each device ready to play, and tells whether anything had to compile. Rebuilds are only started."""
    searches, beginnings = [each.searching for each in devices], [each.begin for each in devices]
    updates = [each.updating for each in devices if each.updating is not each.advance]
    rebuilds = [program for each in devices if with_rebuilds for program in each.rebuilds.values()]
    # A search by itself is slow to trace, and the other programs can compile meanwhile.
    order = updates + beginnings + rebuilds + searches if updates else searches + beginnings + rebuilds
    for program in order:
        program.start()
    return sum(program.wait() for program in searches + updates + beginnings) > 0
