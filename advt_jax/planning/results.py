"""What episodes leave behind, and the figures that summarise them."""

import dataclasses
import math
from typing import Any

import numpy as np

from advt_jax import notebooks
from advt_jax.model.objective import require_risk
from advt_jax.model.parameters import coerce
from advt_jax.planning.intervals import cost_figure, describe_cost, half_width, worst_share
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

LEARNING_HINT = "the problem has no heuristic; `advt learn` or `aj.learn` makes a guide, which often plans better"


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A result holds the episodes of one problem under one solver.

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
      discount: That of the returns.
      horizon: The most steps of an episode. An endless task was cut there.
      gradients: Whether the search followed the gradient of the model.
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
    discount: float | None = None
    horizon: int | None = None
    gradients: bool = False

    def __post_init__(self) -> None:
        if not self.heuristic:
            steps = self.random_rollout
            object.__setattr__(self, "heuristic", "the problem's" if steps is None else f"{steps} random steps")

    @property
    def returns(self) -> np.ndarray:
        """Returns the discounted return of each episode."""
        return self.episodes["return"]

    @property
    def mean_return(self) -> float:
        """Returns the mean of the episodes' discounted returns."""
        return float(self.returns.mean())

    @property
    def ci95(self) -> float:
        """Returns the half-width of the mean return's 95% interval."""
        return half_width(self.returns)

    @property
    def costs(self) -> np.ndarray:
        """Returns each episode's discounted cost. Several costs have a column each, and no limit gives no column."""
        return np.zeros((len(self.episodes), 0)) if self.cost_limit is None else self.episodes["cost"]

    def cost_figures(self) -> list[dict[str, Any]]:
        """Returns each cost's "mean" and "limit", its 95% interval from "low" to "high", and a "verdict".

        The verdict is "kept" or "broken" if the whole interval is within the limit or over it. Otherwise it is "in
        doubt", and "episodes_needed" says how many like these would settle it, if any number would. "ci95" is the
        longer side of the interval.
        """
        return [] if self.cost_limit is None else cost_figures(self.episodes, self.cost_limit)

    def cvar(self, risk: float) -> tuple[float, float]:
        """Returns the mean of the worst share of the returns, and the half-width of its 95% interval."""
        require_risk(risk := coerce("risk", risk, "float"))
        return worst_share(self.returns, risk)

    @property
    def success_rate(self) -> float:
        """Returns the share of the episodes that succeeded, or NaN if the problem has no `success`."""
        return float(self.episodes["success"].mean())

    @property
    def seconds_per_step(self) -> float:
        """Returns one device's time for the search and the tree reuse of one step."""
        return self._per_step("search_seconds")

    @property
    def simulations_per_second(self) -> float:
        """Returns how many simulations all the devices together made in a second of search."""
        return self.simulations * self.devices / self.seconds_per_step

    @property
    def unguided(self) -> bool:
        """Tells whether random actions or long plans valued the leaves, for want of a heuristic or a guide."""
        return self.heuristic.endswith(("random steps", LONG_PLANS)) and self.random_rollout is None

    def to_dict(self) -> dict[str, Any]:
        """Returns the figures as plain values for JSON, with None for those that are undefined."""
        figures = {
            "problem": self.problem,
            "variant": self.variant,
            "solver": self.solver,
            "grid": self.grid,
            "heuristic": self.heuristic,
            "gradients": self.gradients,
            "discount": self.discount,
            "horizon": self.horizon,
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
            f"episode       discount {self.discount}, horizon {self.horizon}\n"
            f"heuristic     {self.heuristic}\n"
            f"gradients     {'used' if self.gradients else 'not used'}\n"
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
            "discount": str(self.discount),
            "horizon": str(self.horizon),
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


def cost_figures(episodes: np.ndarray, cost_limit: float | list[float]) -> list[dict[str, Any]]:
    costs, rare_costs = (episodes[name].reshape(len(episodes), -1) for name in ("cost", "rare_cost"))
    return list(map(cost_figure, costs.T, np.ravel(cost_limit).tolist(), rare_costs.max(axis=0).tolist()))


def episode_type(cost_limit: Any) -> np.dtype:
    """`EPISODE`, with more fields under a limit.

    Those are the discounted costs, the steps at which no plan kept their limits, and the most that chance was seen to
    add to a step's costs, in the belief's particles.
    """
    if cost_limit is None:
        return EPISODE
    shape = np.shape(cost_limit)
    return np.dtype([*EPISODE.descr, ("cost", float, shape), ("over_limit", np.int64), ("rare_cost", float, shape)])
