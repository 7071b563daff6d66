"""The budget of `learn`: a time for everything, or else a number of iterations for each stage."""

import time
from collections.abc import Callable

from advt_jax.errors import InputError
from advt_jax.model.parameters import coerce, whole_number

MINUTES = 5.0


class Budget:
    """Its time runs from when it is made. Exactly one of `seconds` and `iterations` is None."""

    def __init__(self, minutes: float | None, iterations: int | None) -> None:
        if minutes is not None and iterations is not None:
            raise InputError("give learn a budget in minutes or in iterations, not both")
        self.iterations = None if iterations is None else whole_number("iterations", iterations, 1)
        self.seconds = None if iterations else 60 * coerce("minutes", MINUTES if minutes is None else minutes, "float")
        if self.seconds is not None and self.seconds <= 0:
            raise InputError(f"minutes must be positive, not {minutes}")
        self._started = time.monotonic()

    @property
    def spent(self) -> float:
        return time.monotonic() - self._started

    @property
    def deadline(self) -> float | None:
        """Returns when the time is up, on the clock of `time.monotonic`."""
        return None if self.seconds is None else self._started + self.seconds

    def meter(self, share: float, kept: float) -> Callable[[int], float]:
        """Gives the progress, from 0 to 1, of a stage that starts now and has made so many iterations.

        In time, it has this share of what is left, apart from so many seconds that are kept for the end.
        """
        if (iterations := self.iterations) is not None:
            return lambda made: made / iterations
        assert self.seconds is not None
        started = self.spent
        seconds = max(share * (self.seconds - kept - started), 1e-9)
        return lambda made: min((self.spent - started) / seconds, 1)
