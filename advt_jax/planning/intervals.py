"""95% intervals of a mean, a rate, a limited cost and the worst share of the returns.

Student's interval fails where a few episodes decide the mean. There the bounds are Gaffke's (2005): quantiles of a mean
under random weights, with one more value at the furthest that an episode could reach. For values of 0 and 1 they are
the exact binomial ones.
"""

import bisect
import math
from typing import Any

import numpy as np
import scipy

from advt_jax.model.objective import utilities

TAIL = 0.025
"""The chance of missing the truth on each side."""
VALUES_PER_SKEW, LEAST_SKEW = 25, 1.0
"""Student's interval needs so many values for each unit of squared skewness (Cochran's rule), if that is notable."""
LIMIT_TOLERANCE = 1e-5
"""A cost that passes its limit by this share is at it, but for rounding."""
MOST_EPISODES = 2**32


def half_width(values: np.ndarray) -> float:
    """Returns the half-width of the mean's interval, or NaN for a single value.

    Of a lopsided one, it is the longer side.
    """
    return max(sides(values))


def sides(values: np.ndarray) -> tuple[float, float]:
    """Returns how far the mean's interval reaches below the mean, and above it."""
    if len(values) < 2:
        return math.nan, math.nan
    student = _student(values, len(values))
    if not _is_skewed(values, len(values)):
        return student, student
    below, above = (_reach(values, len(values), end) for end in (values.min(), values.max()))
    return (max(below, student), above) if below > above else (below, max(above, student))


def is_above_zero(values: np.ndarray) -> bool:
    """Tells whether the whole interval of the mean is above 0. That of a single value never is."""
    return len(values) > 1 and bool(values.mean() > sides(values)[0])


def binomial_interval(rate: float, count: int) -> tuple[float, float]:
    """Returns the exact interval of a rate, by Clopper and Pearson."""
    hits = round(rate * count)
    low = scipy.special.betaincinv(hits, count - hits + 1, TAIL) if hits else 0
    high = scipy.special.betaincinv(hits + 1, count - hits, 1 - TAIL) if hits < count else 1
    return float(low), float(high)


def worst_share(returns: np.ndarray, risk: float) -> tuple[float, float]:
    """The mean of the worst share of the returns, and the half-width of its interval.

    It rests on the lowest returns, so it allows for one that is lower still, as far as their tail suggests. It also
    allows for a share that truly ends at a higher return, as it does if these episodes had unusually many losses.
    """
    values, count = utilities(returns, risk, np), len(returns)
    if risk == 1 or count < 2:
        return float(values.mean()), half_width(values)
    ordered = np.sort(returns)
    *tail, threshold = ordered[: math.isqrt(count) + 1]
    lowest = values.min() - (threshold - np.mean(tail)) / risk
    edge = ordered[min(math.ceil(risk * count + 2 * math.sqrt(risk * count)), count - 1)]
    higher = edge + np.minimum(returns - edge, 0) / risk
    above = higher.mean() + _reach(higher, count, edge) - values.mean()
    return float(values.mean()), max(half_width(values), _reach(values, count, lowest), float(above))


def cost_figure(costs: np.ndarray, limit: float, rare_cost: float = 0.0) -> dict[str, Any]:
    """Returns the entry of `Result.cost_figures` for these episodes' costs.

    `rare_cost` is what chance is known to add to an episode's cost, though it may have in none of these. If nothing is
    known and nothing was spent, it is 1, as for the chance of a crash.
    """
    furthest = max(costs.max(), costs.min() + (rare_cost or float(not costs.any())))
    mean, allowed = float(costs.mean()), limit + LIMIT_TOLERANCE * abs(limit)

    def interval(count: int) -> tuple[float, float]:
        student = 0 if _is_skewed(costs, count) else _student(costs, count)
        below, above = (max(student, _reach(costs, count, end)) for end in (costs.min(), furthest))
        return max(mean - below, 0 if costs.min() >= 0 else -math.inf), mean + above

    def verdict(count: int) -> str:
        low, high = interval(count)
        return "kept" if high <= allowed else "broken" if low > allowed else "in doubt"

    figure = {"mean": mean, "limit": limit, "verdict": "in doubt", "episodes_needed": None}
    if len(costs) < 2:
        return figure | {"ci95": None, "low": None, "high": None}
    low, high = interval(len(costs))
    figure |= {"ci95": max(high - mean, mean - low), "low": low, "high": high, "verdict": verdict(len(costs))}
    if figure["verdict"] == "in doubt" and verdict(MOST_EPISODES) != "in doubt":
        counts = range(len(costs), MOST_EPISODES)
        figure["episodes_needed"] = counts.start + bisect.bisect(counts, False, key=lambda n: verdict(n) != "in doubt")
    return figure


def describe_cost(cost: dict[str, Any]) -> str:
    interval = "" if cost["ci95"] is None else f" ({cost['low']:.4g} to {cost['high']:.4g})"
    mark = {"kept": "within", "in doubt": "IN DOUBT against", "broken": "BROKEN: over"}[cost["verdict"]]
    text = f"{cost['mean']:.4g}{interval}, {mark} the limit of {cost['limit']:g}"
    if cost["episodes_needed"]:
        return f"{text}, which about {cost['episodes_needed']:,} episodes would settle"
    if cost["verdict"] == "in doubt" and cost["ci95"] is not None:
        return f"{text}, and so near it that no number of episodes would settle it"
    return text


def _student(values: np.ndarray, count: int) -> float:
    """Returns the half-width for so many values like these."""
    return float(scipy.special.stdtrit(count - 1, 1 - TAIL) * np.std(values, ddof=1)) / math.sqrt(count)


def _is_skewed(values: np.ndarray, count: int) -> bool:
    if not np.ptp(values) > 0:
        return False
    skew = np.mean(((values - values.mean()) / values.std()) ** 3)
    return bool(skew**2 > max(count / VALUES_PER_SKEW, LEAST_SKEW))


def _reach(values: np.ndarray, count: int, end: float) -> float:
    """Returns how far Gaffke's bound lies from the mean toward `end`, for so many values like these.

    The mean under random weights is taken to have the beta distribution of its first two moments.
    """
    span = end - (values.min() if end >= values.max() else values.max())
    if not span:
        return 0.0
    shares = 1 - (end - values) / span  # From 0 at the other end, to 1.
    first, second = ((count * np.mean(shares**power) + 1) / (count + 1) for power in (1, 2))
    size = first * (1 - first) * (count + 2) / (second - first**2) - 1
    bound = scipy.special.betaincinv(first * size, (1 - first) * size, 1 - TAIL)
    return float(abs(span) * (bound - shares.mean()))
