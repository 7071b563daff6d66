"""A guide, and its file. docs/results-format.md describes the file."""

import hashlib
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.archives import File, by_name, read_archive, write_archive
from advt_jax.errors import AdvtWarning, InputError
from advt_jax.guides.encoding import Encoding
from advt_jax.guides.networks import Network
from advt_jax.guides.values import Parts
from advt_jax.model.identity import changed_values, changes
from advt_jax.model.layout import require_layout
from advt_jax.model.problem import Problem, defines
from advt_jax.model.signatures import check_signatures

FORMAT = 1
LAYERS = 3


@jax.tree_util.register_pytree_node_class
class Guide:
    """Learned values and proposals for one problem. `learn` makes one, and `make_solver` takes it.

    Attributes:
      report: How it was learned and what it was measured to be worth, as plain values. `summary` puts it in words.
    """

    def __init__(self, parts: Parts, problem: dict[str, Any], report: dict[str, Any] | None = None) -> None:
        self.parts, self._problem, self.report = parts, problem, report or {}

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
        """`load` without the comparison."""
        return cls.restored(*read_archive(path, "guide", FORMAT), path)

    def summary(self) -> str:
        """Says what the guide holds, and what it was worth when it was measured."""
        report = self.report
        lines = [f"guide {self.digest} for {self._problem.get('name')}: {self.contents}"]
        if "seconds" in report:
            lines[0] += f", learned in {report['seconds']:.0f} s with seed {report['seed']}"
        if not (trial := report.get("trial")):
            return "\n".join([*lines, "It was not measured."])
        lines.append(
            f"advt-wide over {trial['episodes']} fresh episodes of up to {trial['simulations']:,} simulations:"
        )
        lines += [f"  {name:<18}{mean:.5g} ± {width:.3g}" for name, (mean, width) in trial["returns"].items()]
        gain, width = trial["gain"]
        verdict = (
            "helps" if self.helps else "does not help" + (" measurably" if gain >= -width else ", so leave it out")
        )
        return "\n".join([*lines, f"The guide {verdict}: it changes the return by {gain:+.4g} ± {width:.3g} (95%)."])

    @property
    def helps(self) -> bool | None:
        """Whether the whole interval of the measured gain is above 0. None if it was not measured."""
        return operator.gt(*self.report["trial"]["gain"]) if "trial" in self.report else None

    @property
    def contents(self) -> str:
        return "values of states" + ("" if self.parts.beliefs is None else " and of beliefs, and proposals")

    @property
    def digest(self) -> str:
        """Tells guides apart by what they have learned."""
        leaves = (np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(self.parts))
        return "g" + hashlib.sha256(b"".join(leaves)).hexdigest()[:12]

    def check(self, problem: Problem) -> None:
        """Raises `InputError` unless the guide can read this problem's states."""
        require_layout(self._problem["layout"], problem, "the guide is for another problem")
        if self.parts.heuristic is not None and not defines(problem, "heuristic"):
            raise InputError(f"the guide builds on a heuristic, and {type(problem).__name__} has none")

    def compare(self, problem: Problem, what: object = "the guide", parameters: bool = True) -> None:
        """Checks the guide, and warns if the problem is not the one that it was learned on."""
        differences = changes(self._problem, problem, what) if "name" in self._problem else []
        self.check(problem)
        if differences and not changed_values(self._problem, problem):
            _warn(differences)  # Its code has changed.
        elif parameters:
            self.compare_parameters(problem)

    def compare_parameters(self, problem: Problem) -> None:
        """The part of `compare` that is quick enough for every use."""
        if "name" in self._problem and (differences := changed_values(self._problem, problem)):
            _warn(differences)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A description and named arrays."""
        return {"problem": self._problem, "report": self.report}, by_name("guide", self.parts)

    @classmethod
    def restored(cls, description: dict[str, Any], arrays: dict[str, np.ndarray], path: object) -> "Guide":
        blank = Network((0,) * LAYERS, (0,) * LAYERS, 0)
        later = blank if "guide.beliefs.scale" in arrays else None
        layout = Parts(Encoding(0, 0, 0, 0, 0), 0 if "guide.heuristic" in arrays else None, blank, later, later)
        try:
            leaves = [np.asarray(arrays[name], jnp.result_type(float)) for name in by_name("guide", layout)]
            if not all(np.isfinite(leaf).all() for leaf in leaves) or "layout" not in description["problem"]:
                raise ValueError("it holds NaN, or doesn't describe its problem")
            parts = jax.tree.unflatten(jax.tree.structure(layout), leaves)
            return cls(parts, description["problem"], description["report"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from None

    def tree_flatten(self) -> tuple[tuple[Parts], Any]:
        """Only the layout stays with the arrays, so that another guide of the same shapes compiles nothing."""
        return (self.parts,), tuple(self._problem["layout"].items())

    @classmethod
    def tree_unflatten(cls, layout: Any, children: tuple[Parts]) -> "Guide":
        return cls(children[0], {"layout": dict(layout)})

    def __repr__(self) -> str:
        return f"<Guide {self.digest if 'name' in self._problem else self.contents}>"


def _warn(differences: list[str]) -> None:
    """From one place, so that Python shows it once however often the guide is used."""
    message = f"the guide was learned on another version of the problem, and may mislead: {'; '.join(differences)}"
    warnings.warn(message, AdvtWarning, stacklevel=1)
