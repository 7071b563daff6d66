"""Settings files: solver parameters for each problem and solver, as `tune` writes them."""

from pathlib import Path
from typing import Any

from advt_jax.errors import InputError, canonical
from advt_jax.files import write_atomically
from advt_jax.search.catalog import SOLVERS
from advt_jax.sweeps.specifying.toml import read_toml

FORMAT = 1

Settings = dict[str, dict[str, dict[str, Any]]]
"""Parameter values by problem name and then by solver name."""


def read_settings(path: Path) -> Settings:
    tables = read_toml(path)
    version = tables.pop("format", FORMAT)
    if str(version) != str(FORMAT):
        raise InputError(f"{path} is in settings format {version!r}, and this release reads format {FORMAT}")
    settings: Settings = {}
    spellings = {canonical(name): name for name in SOLVERS}  # Any other name is that of a hand-made solver.
    for problem, solvers in tables.items():
        if not isinstance(solvers, dict) or not all(isinstance(values, dict) for values in solvers.values()):
            raise InputError(
                f"{path}: {problem!r} must be in a table named for a problem and a solver, as [pushbox2d.advt]"
            )
        settings[problem] = {
            spellings.get(canonical(solver), str(solver)): values for solver, values in solvers.items()
        }
    return settings


def write_settings(path: Path, settings: Settings) -> None:
    import tomlkit  # Only tuning needs it.

    def stored(values: dict[str, Any]) -> dict[str, Any]:
        return {name: "none" if value is None else value for name, value in values.items()}  # TOML has no null.

    tables = {
        problem: {name: stored(values) for name, values in solvers.items()} for problem, solvers in settings.items()
    }
    write_atomically(path, tomlkit.dumps({"format": FORMAT} | tables))


def settings_for(settings: Settings, problem: str, solver: str) -> dict[str, Any]:
    """Returns the values for one pair, which are none if the file doesn't mention it."""
    return next(
        (solvers.get(solver, {}) for name, solvers in settings.items() if canonical(name) == canonical(problem)), {}
    )
