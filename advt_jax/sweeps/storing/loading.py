"""Opens a results folder."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from advt_jax.errors import InputError
from advt_jax.model.horizon import NEGLIGIBLE, steps_until
from advt_jax.planning.results import Result, Results, episode_type
from advt_jax.sweeps.storing.folder import made_with, read_manifest, read_records, release_of
from advt_jax.sweeps.storing.resuming import problem_digests


class StoredCell(NamedTuple):
    id: str
    result: Result
    settings: dict[str, Any]
    action_size: int
    family: str  # The problem's base class, which groups problems that differ in size.
    published: list[list[Any]]  # Each as source, mean and half-width.
    release: str  # Of the library that played it.
    made_with: list[str]
    model: dict[str, dict[str, str]]  # The digests of the problem's functions by toolchain, and of its constants.


def load_results(folder: str | os.PathLike[str]) -> list[Result]:
    """Returns a result for each cell of a results folder that has episodes. Runs and imports nothing."""
    return Results(cell.result for cell in load_cells(Path(folder)))


def load_cells(folder: Path, episodes: float = math.inf) -> list[StoredCell]:
    """Reads the cells, each with its first `episodes` at most. Each release's episodes make a cell of their own."""
    # A running sweep adds to the manifest before it adds records, so these are read first.
    records: dict[str, list[dict[str, Any]]] = {}
    for record in read_records(folder):
        if record["episode"] < episodes:
            records.setdefault(record["cell"], []).append(record)
    manifest = read_manifest(folder)
    if unknown := records.keys() - manifest["cells"].keys():
        raise InputError(f"{folder} is damaged: it has episodes of the unknown cell {min(unknown)}")
    try:
        cells = [
            _cell(name, entry, part, manifest["runs"], episodes)
            for name, entry in manifest["cells"].items()
            for part in _by_release(records.get(name, []), manifest["runs"])
        ]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{folder} is damaged: {error!r}") from None
    return _told_apart(cells)


def _by_release(records: list[dict[str, Any]], runs: list[Any]) -> list[list[dict[str, Any]]]:
    """Earlier releases let a cell be extended under another."""
    parts: dict[str, list[dict[str, Any]]] = {}
    for record in records:
        parts.setdefault(release_of(runs[record["run"]]), []).append(record)
    return list(parts.values())


def _told_apart(cells: list[StoredCell]) -> list[StoredCell]:
    """Names the earlier releases beside the solver, where several have played a problem under it."""
    latest = {(cell.result.problem, cell.result.variant, cell.result.solver): cell.release for cell in cells}

    def labelled(cell: StoredCell) -> StoredCell:
        result = cell.result
        if cell.release == latest[result.problem, result.variant, result.solver]:
            return cell
        return cell._replace(result=dataclasses.replace(result, solver=f"{result.solver} (advt-jax {cell.release})"))

    return list(map(labelled, cells))


def empty_cells(folder: Path, cells: list[StoredCell]) -> list[str]:
    """Describes the folder's other cells, which have no episode."""
    held = {cell.id for cell in cells}
    return [
        f"{entry['problem']}, {entry['solver']}{''.join(f', {key}={value}' for key, value in entry['grid'].items())}: "
        + (f"failed: {entry['failure']}" if "failure" in entry else "no episode has finished")
        for name, entry in read_manifest(folder)["cells"].items()
        if name not in held
    ]


def _cell(
    name: str, entry: dict[str, Any], lines: list[dict[str, Any]], all_runs: list[Any], most: float
) -> StoredCell:
    records = {record["episode"]: record for record in lines}
    runs = [all_runs[run] for run in sorted({record["run"] for record in lines})]
    settings, tools = entry["settings"], list(dict.fromkeys(map(made_with, runs)))
    # Short episodes finish first, and those that meet a fault never do. So a part of a cell is a biased sample.
    wanted, cautions = max(min(entry.get("episodes", 0), most), max(records) + 1), []
    if len(records) < wanted:
        state = f"failed ({entry['failure']})" if "failure" in entry else "unfinished"
        cautions.append(f"{state}: {len(records):,} of {wanted:,} episodes, a biased sample")
    dtype = episode_type(entry.get("cost_limit"))
    episodes = np.array([_row(records[episode], dtype) for episode in sorted(records)], dtype)
    if episodes["doubts"].sum() > 0.05 * episodes["steps"].sum():
        cautions.append(f"{episodes['doubts'].sum() / episodes['steps'].sum():.0%} of belief updates were unreliable")
    if len(tools) > 1:
        cautions.append(f"mixes {' with '.join(tools)}")
    discount, horizon = (settings.get(f"world.{key}", settings[f"problem.{key}"]) for key in ("discount", "horizon"))
    result = Result(
        problem=entry["problem"],
        variant=settings["variant"],
        solver=entry["solver"],
        seed=settings["seed"],
        simulations=lines[0]["simulations"],
        episodes=episodes,
        device=runs[-1]["device"],
        devices=runs[-1]["devices"],
        compile_seconds=max(run["compile_seconds"] for run in runs),
        random_rollout=settings.get("solver.random_rollout"),
        heuristic=entry.get("heuristic", ""),
        gradients=entry.get("gradients", False),
        grid=entry["grid"],
        cautions=tuple(cautions),
        cost_limit=entry.get("cost_limit"),
        discount=discount,
        horizon=horizon or steps_until(discount, NEGLIGIBLE),
    )
    constants = {key: digest for key, digest in entry.get("constants", {}).items() if key.startswith("problem.")}
    model = {tools: problem_digests(digests) for tools, digests in entry.get("computation", {}).items()}
    model |= {"constants": constants} if constants else {}
    return StoredCell(
        name,
        result,
        settings,
        entry["action_size"],
        entry["family"],
        entry["published"],
        release_of(runs[0]),
        tools,
        model,
    )


def _row(record: dict[str, Any], dtype: np.dtype) -> tuple[Any, ...]:
    return tuple(math.nan if record[name] is None else record[name] for name in dtype.names or ())
