"""A guide, and its file. docs/results-format.md describes the file."""

import hashlib
import math
import warnings
from typing import Any

import jax
import numpy as np

from advt_jax.archives import File, read_archive, write_archive
from advt_jax.errors import AdvtWarning, InputError, lookup
from advt_jax.guides import ranges, storage
from advt_jax.guides.use import WAYS, Use
from advt_jax.guides.values import Parts
from advt_jax.model.identity import changed_values, changes
from advt_jax.model.layout import require_layout
from advt_jax.model.objective import is_constrained, limit_shape
from advt_jax.model.problem import Problem, defines
from advt_jax.model.signatures import check_signatures

FORMAT = 3


@jax.tree_util.register_pytree_node_class
class Guide:
    """A guide holds learned values and proposals for one problem. `learn` makes one, and `make_solver` takes it.

    Attributes:
      report: How it was learned and what it was measured to be worth, as plain values. `summary` puts it in words.
      use: What `advt-wide` takes from it, as learning found best: "values", "plans", "proposals", "nothing" or
        "controller". With either of the last two it is left out, and with the last it needs its controller.
    """

    def __init__(
        self, parts: Parts, problem: dict[str, Any], report: dict[str, Any] | None = None, use: Use = Use.VALUES
    ) -> None:
        self.parts, self._problem, self.report, self.use = parts, problem, report or {}, use

    def replaced(self, *, use: str | None = None, report: dict[str, Any] | None = None) -> "Guide":
        """Returns a copy for another `use`, or with another report."""
        chosen = Use(lookup("use", use or self.use, list(Use)))
        if chosen == Use.PROPOSALS and self.parts.proposals is None:
            raise InputError("this guide has no proposals, since its learning stopped early")
        return Guide(self.parts, self._problem, self.report if report is None else report, chosen)

    def save(self, path: File) -> None:
        """Writes a .npz file, which replaces any earlier one only once it is whole."""
        write_archive(path, "guide", FORMAT, *self.stored())

    @classmethod
    def load(cls, path: File, problem: Problem) -> "Guide":
        """Reads a guide for `problem`. One for other shapes is refused, and one for other parameter values warns."""
        check_signatures(problem)
        guide = cls.read(path)
        guide.compare(problem, path)
        return guide

    @classmethod
    def read(cls, path: File) -> "Guide":
        """Reads a guide from a file, without comparing it with any problem."""
        return cls.restored(*read_archive(path, "guide", FORMAT), path)

    def summary(self) -> str:
        """Says what the guide holds, and what it was worth when it was measured."""
        report = self.report
        lines = [f"guide {self.digest} for {self._problem.get('name')}: {self.contents}"]
        if "seconds" in report:
            lines[0] += f", learned in {report['seconds']:.0f} s with seed {report['seed']}"
        parameters = self._problem.get("parameters", {})
        lines += [
            f"  {name} {parameters[name]}"
            for name in ("discount", "horizon")
            if name in parameters.keys() - (self.parts.ranges or {})
        ]
        lines += [f"  {name} from {ranges.describe(*ends)}" for name, ends in (self.parts.ranges or {}).items()]
        if not (trial := report.get("trial")):
            left_out = ", and every solver leaves it out, since it had not yet caught up" * (self.use == Use.NOTHING)
            left_out += ", and needs its controller as the solver's policy" * (self.use == Use.CONTROLLER)
            return "\n".join([*lines, f"It was not measured{left_out}."])
        cut = f", cut to {trial['steps']:,} steps," if "steps" in trial else ""
        budgets = f"up to {trial['simulations']:,} simulations"
        if "unguided_simulations" in trial:
            budgets = (
                f"{trial['simulations']:,} simulations with the guide and {trial['unguided_simulations']:,} without"
            )
        lines.append(f"advt-wide over {trial['episodes']} fresh episodes{cut} of {budgets}:")
        for name, (mean, width) in trial["returns"].items():
            count = trial.get("counts", {}).get(name, trial["episodes"])
            lines.append(f"  {name:<26}{mean:.5g} ± {width:.3g}" + f", over {count}" * (count != trial["episodes"]))
        if controller := trial.get("controller"):
            lines.append(f"Against the controller {controller['name']}, {_change(controller)}.")
        return "\n".join([*lines, self._verdict()])

    @property
    def helps(self) -> bool | None:
        """Tells whether the whole interval of the measured gain is above 0, or is None if nothing was measured."""
        if "trial" not in self.report:
            return None
        return self.use != Use.CONTROLLER and _gain(self.report["trial"])[1] > 0

    @property
    def contents(self) -> str:
        """Says in words which networks the guide holds."""
        return "values of states" + ("" if self.parts.beliefs is None else " and of beliefs, and proposals")

    @property
    def digest(self) -> str:
        """Tells guides apart by what they have learned."""
        leaves = (np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(self.parts))
        use = b"" if self.use == Use.VALUES else self.use.encode()  # Format 1 has no other.
        return "g" + hashlib.sha256(b"".join(leaves) + use).hexdigest()[:12]

    def check(self, problem: Problem) -> None:
        """Raises `InputError` unless the guide can read this problem's states."""
        require_layout(self._problem["layout"], problem, "the guide is for another problem")
        if self.parts.heuristic is not None and not defines(problem, "heuristic"):
            raise InputError(f"the guide builds on a heuristic, and {type(problem).__name__} has none")
        prices, count = self.parts.prices, math.prod(limit_shape(problem))
        if prices is not None and is_constrained(problem) and prices.shape != (count,):
            raise InputError(f"the guide was learned for {prices.shape[0]} cost(s), and the problem has {count}")
        for name, ends in (self.parts.ranges or {}).items():
            if name not in problem.parameters() or np.shape(problem.parameters()[name]) != ends.shape[1:]:
                raise InputError(f"the guide reads the parameter {name}, which is missing or has another shape")

    def compare(self, problem: Problem, what: object = "the guide", parameters: bool = True) -> None:
        """Checks the guide, and warns if the problem is not the one that it was learned on."""
        if "name" not in self._problem:
            return self.check(problem)
        require_layout(self._problem["layout"], problem, f"{what} is for another problem, {self._problem['name']}")
        self.check(problem)
        alike = self._without_variation(problem)
        differences = changes(self._problem, alike, what)
        if differences and not changed_values(self._problem, alike):
            _warn(differences)  # Its code has changed.
        if parameters:
            self.compare_parameters(problem)

    def compare_parameters(self, problem: Problem) -> None:
        """Warns if the problem's parameters are not those that the guide was learned on."""
        if "name" not in self._problem:
            return
        differences = changed_values(self._problem, self._without_variation(problem))
        if differences := differences + ranges.outside(self.parts.ranges or {}, problem):
            _warn(differences)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns the guide as a description and named arrays."""
        return {"problem": self._problem, "report": self.report, "use": self.use}, storage.arrays_of(self.parts)

    @classmethod
    def restored(cls, description: dict[str, Any], arrays: dict[str, np.ndarray], path: object) -> "Guide":
        """Returns the guide that `stored` has described."""
        try:
            if "layout" not in description["problem"]:
                raise ValueError("it doesn't describe its problem")
            use = Use(description.get("use", Use.VALUES))  # Format 1 has none.
            return cls(storage.parts_from(arrays), description["problem"], description["report"], use)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from None

    def tree_flatten(self) -> tuple[tuple[Parts], Any]:
        """Keeps only the layout and the use with the arrays, so that another guide like it compiles nothing."""
        return (self.parts,), (tuple(self._problem["layout"].items()), self.use)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Parts]) -> "Guide":
        """Returns the guide that `tree_flatten` has taken apart."""
        return cls(children[0], {"layout": dict(static[0])}, use=static[1])

    def __repr__(self) -> str:
        return f"<Guide {self.digest if 'name' in self._problem else self.contents}>"

    def _without_variation(self, problem: Problem) -> Problem:
        return ranges.at_low_end(self.parts.ranges, problem) if self.parts.ranges else problem

    def _verdict(self) -> str:
        if self.use == Use.NOTHING:
            return "The guide does not help, so every solver leaves it out. Learning can go on from it, with start."
        if self.use == Use.CONTROLLER:
            return "The guide does not clearly beat the controller, and so needs it: give advt-wide it as its policy."
        verdict = "helps" if self.helps else "does not help measurably"
        if _gain(self.report["trial"])[2] < 0:
            verdict = "does not help, so leave it out"
        way = "" if self.use == Use.VALUES else f" by {WAYS[self.use]}"
        return f"The guide {verdict}:{way} {_change(self.report['trial'])}."


def _gain(measured: dict[str, Any]) -> tuple[float, float, float]:
    """Returns a measured gain, and the ends of its interval. Guides of earlier releases have only a half-width."""
    gain, width = measured["gain"]
    below, above = measured.get("gain_sides", (width, width))
    return gain, gain - below, gain + above


def _change(measured: dict[str, Any]) -> str:
    return "it changes the return by {:+.4g} (95%: {:+.3g} to {:+.3g})".format(*_gain(measured))


def _warn(differences: list[str]) -> None:
    """Warns from one place, so that Python shows it once however often the guide is used."""
    message = f"the guide was learned on another version of the problem, and may mislead: {'; '.join(differences)}"
    warnings.warn(message, AdvtWarning, stacklevel=1)
