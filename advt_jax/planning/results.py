"""What episodes leave behind, and the figures that summarise them."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from advt_jax import notebooks
from advt_jax.model.objective import require_risk, utilities
from advt_jax.model.parameters import coerce
from advt_jax.search.leaves import LONG_PLANS

EPISODE = np.dtype(
    [
        ("episode", np.int64),
        ("return", np.float64),  # Discounted.
        ("success", np.float64),  # 1 or 0; NaN if the problem has no `success`.
        ("steps", np.int64),
        ("refreshes", np.int64),  # Updates that rebuilt a thin belief,
        ("recoveries", np.int64),  # that rebuilt a depleted one,
        ("losses", np.int64),  # and that found no belief to fit the history.
        ("filled", np.bool_),  # Whether a tree ran out of room.
        ("search_seconds", np.float64),  # Of one device, as is the next.
        ("update_seconds", np.float64),
        ("doubts", np.int64),  # Updates that left the belief unreliable.
        ("refusals", np.int64),  # Steps at which the true state forbade the action.
    ]
)

COST_FIELDS = "cost", "over_limit"
"""An episode's discounted costs, and its steps at which no plan kept their limits."""
LIMIT_TOLERANCE = 1e-5
"""A cost that passes its limit by this share is at it, but for rounding."""

LEARNING_HINT = "the problem has no heuristic; `advt learn` or `aj.learn` makes a guide, which often plans better"

Z95 = 1.959963984540054


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The episodes of one problem under one solver.

    Attributes:
      episodes: A NumPy record for each episode, in order, with the fields of a line of a results folder.
      compile_seconds: The time spent compiling, which is 0 if an earlier run's programs served.
      live_share: How much of a batch in lockstep was busy with running episodes. A results folder doesn't keep it.
      random_rollout: The solver's, if it did not use the problem's heuristic.
      grid: The values that a sweep's grid gave this cell.
      heuristic: What valued the states where the search stopped.
      cautions: Why a stored cell's figures may mislead: it is unfinished, has failed, or mixes versions.
      cost_limit: The world's, if it has one.
      device: What kind of device played the episodes, such as "cpu" or a GPU's name.
    """

    problem: str
    variant: str
    solver: str
    seed: int
    simulations: int
    episodes: np.ndarray
    devices: int = 1
    compile_seconds: float = 0.0
    live_share: float = math.nan
    random_rollout: int | None = None
    grid: dict[str, Any] = dataclasses.field(default_factory=dict)
    heuristic: str = ""
    cautions: tuple[str, ...] = ()
    cost_limit: float | list[float] | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        if not self.heuristic:
            steps = self.random_rollout
            object.__setattr__(self, "heuristic", "the problem's" if steps is None else f"{steps} random steps")

    @property
    def returns(self) -> np.ndarray:
        """The discounted return of each episode."""
        return self.episodes["return"]

    @property
    def mean_return(self) -> float:
        """Their mean."""
        return float(self.returns.mean())

    @property
    def ci95(self) -> float:
        """The half-width of the mean return's 95% interval."""
        return half_width(self.returns)

    @property
    def costs(self) -> np.ndarray:
        """Each episode's discounted cost. Several costs have a column each, and without a limit there is no column."""
        return np.zeros((len(self.episodes), 0)) if self.cost_limit is None else self.episodes["cost"]

    def cost_figures(self) -> list[dict[str, Any]]:
        """For each cost its "mean", "ci95" and "limit", and a "verdict": "kept", "broken", or "in doubt".

        The last is for a mean that is over the limit by less than its interval.
        """
        if self.cost_limit is None:
            return []
        columns = self.costs.reshape(len(self.episodes), -1).T
        return list(map(cost_figure, columns, np.ravel(self.cost_limit).tolist()))

    def cvar(self, risk: float) -> tuple[float, float]:
        """The mean of the worst share of the returns, and the half-width of its 95% interval."""
        require_risk(risk := coerce("risk", risk, "float"))
        values = utilities(self.returns, risk, np)
        return float(values.mean()), half_width(values) if risk * len(values) > 1 else math.nan

    @property
    def success_rate(self) -> float:
        """NaN if the problem has no `success`."""
        return float(self.episodes["success"].mean())

    @property
    def seconds_per_step(self) -> float:
        """One device's time for the search and the tree reuse of one step."""
        return self._per_step("search_seconds")

    @property
    def simulations_per_second(self) -> float:
        """The rate of all the devices together."""
        return self.simulations * self.devices / self.seconds_per_step

    @property
    def unguided(self) -> bool:
        """Whether random actions or long plans valued the leaves, for want of a heuristic or a guide."""
        return self.heuristic.endswith(("random steps", LONG_PLANS)) and self.random_rollout is None

    def to_dict(self) -> dict[str, Any]:
        """Returns the figures as plain values for JSON, with None for those that are undefined."""
        figures = {
            "problem": self.problem,
            "variant": self.variant,
            "solver": self.solver,
            "grid": self.grid,
            "heuristic": self.heuristic,
            "seed": self.seed,
            "simulations": self.simulations,
            "episodes": len(self.episodes),
            "mean_return": self.mean_return,
            "ci95": self.ci95,
            "success_rate": self.success_rate,
            "mean_steps": float(self.episodes["steps"].mean()),
            "simulations_per_second": self.simulations_per_second,
            "seconds_per_step": self.seconds_per_step,
            "update_seconds_per_step": self._per_step("update_seconds"),
            "compile_seconds": self.compile_seconds,
            "device": self.device,
            "devices": self.devices,
            "live_share": self.live_share,
            **{
                name: int(self.episodes[name].sum())
                for name in ("refreshes", "recoveries", "losses", "doubts", "refusals", "filled")
            },
            "cautions": "; ".join(self.cautions),
            "returns": self.returns.tolist(),
        }
        if self.cost_limit is not None:
            figures |= {"constraints": self.cost_figures(), "over_limit": int(self.episodes["over_limit"].sum())}
            figures["costs"] = self.costs.tolist()
        return {name: None if value != value else value for name, value in figures.items()}

    def summary(self) -> str:
        """Describes the result in a few lines."""
        figures = self.to_dict()
        success = "" if figures["success_rate"] is None else f"success rate  {self.success_rate:.1%}\n"
        interval = "" if figures["ci95"] is None else f" ± {self.ci95:.4g} (95%)"
        costs = "".join(f"mean cost     {describe_cost(cost)}\n" for cost in self.cost_figures())
        text = (
            f"{self.problem} ({self.variant}), {self.solver}, {len(self.episodes):,} episodes of "
            f"{self.simulations:,} simulations a step, seed {self.seed}\n"
            f"heuristic     {self.heuristic}\n"
            f"mean return   {self.mean_return:.5g}{interval}\n{costs}{success}"
            f"speed         {self.simulations_per_second:,.0f} simulations/s on {self.devices} × {self.device}, "
            f"{self.seconds_per_step * 1e3:.3g} ms of one a step; compiled in {self.compile_seconds:.1f} s\n"
            f"belief        rebuilt {figures['refreshes']} times when thin and {figures['recoveries']} when "
            f"depleted; lost {figures['losses']} times"
        )
        if figures["doubts"]:
            text += f"; unreliable {figures['doubts']} times"
        if figures["refusals"]:
            text += f"\nrefusals      the true state forbade {figures['refusals']} actions that the belief allowed"
        if figures.get("over_limit"):
            text += f"\nlimit         no plan kept it at {figures['over_limit']:,} steps, so the planner spent least"
        if figures["filled"]:
            text += f"\ntree          filled up in {figures['filled']} episodes; a greater capacity would help"
        if self.unguided:
            text += f"\nhint          {LEARNING_HINT}"
        return text + "".join(f"\ncaution       {caution}" for caution in self.cautions)

    def _repr_html_(self) -> str:
        return Results([self])._repr_html_()

    def _row(self) -> dict[str, str]:
        return {
            "problem": f"{self.problem} ({self.variant})",
            "solver": self.solver,
            "grid": ", ".join(f"{name}={value}" for name, value in self.grid.items()),
            "heuristic": self.heuristic,
            "simulations": f"{self.simulations:,}",
            "episodes": f"{len(self.episodes):,}",
            "return": f"{self.mean_return:.5g}" + ("" if math.isnan(self.ci95) else f" ± {self.ci95:.3g}"),
            "cost": "; ".join(map(describe_cost, self.cost_figures())),
            "success": "" if math.isnan(self.success_rate) else f"{self.success_rate:.1%}",
            "ms a step": f"{self.seconds_per_step * 1e3:.3g}",
            "notes": "; ".join([*self.cautions, *[LEARNING_HINT] * self.unguided]),
        }

    def _per_step(self, field: str) -> float:
        steps = self.episodes["steps"].sum()
        return float(self.episodes[field].sum() / steps) if steps else math.nan


class Results(list[Result]):
    """A list that Jupyter shows as one table."""

    def _repr_html_(self) -> str:
        rows = [result._row() for result in self]
        headings = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
        caption = "Mean returns with 95% intervals"
        return notebooks.table(caption, headings, ([row[name] for name in headings] for row in rows))


def episode_type(cost_limit: Any) -> np.dtype:
    """`EPISODE`, with the `COST_FIELDS` under a limit."""
    if cost_limit is None:
        return EPISODE
    cost, over_limit = COST_FIELDS
    return np.dtype([*EPISODE.descr, (cost, np.float64, np.shape(cost_limit)), (over_limit, np.int64)])


def cost_figure(costs: np.ndarray, limit: float) -> dict[str, Any]:
    mean, ci95 = float(costs.mean()), half_width(costs)
    excess = mean - limit - LIMIT_TOLERANCE * abs(limit)
    verdict = "kept" if excess <= 0 else "broken" if excess > ci95 else "in doubt"
    return {"mean": mean, "ci95": None if math.isnan(ci95) else ci95, "limit": limit, "verdict": verdict}


def describe_cost(cost: dict[str, Any]) -> str:
    interval = "" if cost["ci95"] is None else f" ± {cost['ci95']:.2g}"
    mark = {"kept": "within", "in doubt": "IN DOUBT: over", "broken": "BROKEN: over"}[cost["verdict"]]
    return f"{cost['mean']:.4g}{interval}, {mark} the limit of {cost['limit']:g}"


def half_width(values: np.ndarray) -> float:
    """The half-width of a 95% Student interval for the mean; NaN for a single value."""
    count = len(values)
    if count < 2:
        return math.nan
    return float(scipy.special.stdtrit(count - 1, 0.975) * np.std(values, ddof=1)) / math.sqrt(count)


def wilson_interval(rate: float, count: int) -> tuple[float, float]:
    """The 95% Wilson interval of a success rate."""
    weight = Z95**2 / count
    centre = rate + weight / 2
    reach = math.sqrt(weight * (rate * (1 - rate) + weight / 4))
    return (centre - reach) / (1 + weight), (centre + reach) / (1 + weight)
