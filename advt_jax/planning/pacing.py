"""Divides a search into slices, so that it ends by a deadline."""

import collections
import dataclasses

SMALLEST_SLICE = 16
"""In simulations. A solver may round it up."""
FIRST_SHARE, LATER_SHARE = 0.3, 0.5
"""Of the time that is left. The first slice aims at less, because its rate was measured on the previous step's tree."""
TOLERANCE = 0.1
"""A call is late if it passes its deadline by more than this share."""
SPARE_SHARE = 0.03
"""With less of its time left, a search stops. A last slice may pass the deadline by as much."""
SAFETY = 1.25
"""The shortest slice may take so many times as long as it did at best."""
REMEMBERED_SLICES = 24
ALLOWED_LATE, ALLOWED_LATE_SHARE = 2, 0.01
"""Any machine stalls now and then."""


@dataclasses.dataclass
class Pace:
    """What a search's slices have taken. One takes at most the time of the shortest, and its simulations at `rate`.

    Attributes:
      rate: The simulations a second of the latest slice.
      calls: How many have had a deadline, and `late` how many of those missed it.
    """

    rate: float = 0.0
    calls: int = 0
    late: int = 0
    recent: collections.deque[float] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=REMEMBERED_SLICES)
    )

    @property
    def shortest(self) -> float:
        return min(self.recent, default=0.0)

    def next_slice(self, seconds_left: float, is_first: bool) -> int:
        """Its simulations."""
        share = FIRST_SHARE if is_first else LATER_SHARE
        return max(int(self.rate * share * (seconds_left - self.shortest)), SMALLEST_SLICE)

    def note_slice(self, simulations: int, seconds: float) -> None:
        self.rate = simulations / max(seconds, 1e-9)
        self.recent.append(seconds)

    def has_room(self, seconds_left: float, seconds: float) -> bool:
        """Tells whether another slice fits, in a call that was given so many `seconds`."""
        spare = SPARE_SHARE * seconds
        return seconds_left > max(spare, SAFETY * self.shortest - spare)

    def note_call(self, taken: float, seconds: float) -> str | None:
        """Says why deadlines like this can't be kept, once that is clear."""
        self.calls += 1
        if taken <= (1 + TOLERANCE) * seconds:
            return None
        self.late += 1
        is_frequent = self.late > ALLOWED_LATE + ALLOWED_LATE_SHARE * self.calls
        if self.shortest > (1 if is_frequent else 2) * seconds:
            return (
                f"the shortest search takes {1e3 * self.shortest:.2g} ms; allow more, or give the solver fewer "
                "simulations, which also shortens its rounds"
            )
        if is_frequent:
            return f"{self.late} of {self.calls} calls were over a tenth late; the machine may be busy"
        return None
