"""The results folder: `cells.json` holds the settings, and `episodes.jsonl` one line for each episode.

Reading a folder parses JSON and nothing else. docs/results-format.md describes the format.
"""

import collections
import contextlib
import dataclasses
import datetime
import importlib.metadata
import json
import math
import os
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from advt_jax.errors import AdvtError, AdvtWarning, InputError
from advt_jax.files import sync_folder, write_atomically
from advt_jax.planning.results import EPISODE
from advt_jax.sweeps.specifying.cells import Cell
from advt_jax.sweeps.storing.resuming import resume_all
from advt_jax.version import VERSION

FORMAT = 1
LATER_FIELDS = "doubts", "refusals", "rare_cost"
"""Records of earlier releases lack these."""
MANIFEST, EPISODES = "cells.json", "episodes.jsonl"


def environment(device: str, devices: int, compile_seconds: float) -> dict[str, Any]:
    """Describes where and with what this process runs episodes."""
    return {
        "versions": {"advt-jax": VERSION, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
        "platform": f"{platform.system()} {platform.machine()}",
        "device": device,
        "devices": devices,
        "float64": bool(jax.config.read("jax_enable_x64")),
        "compile_seconds": compile_seconds,
    }


def made_with(run: dict[str, Any]) -> str:
    """Returns what of an `environment` can change results."""
    versions = run["versions"]
    return f"advt-jax {versions['advt-jax']}, jax {versions['jax']}, float{64 if run['float64'] else 32}"


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, _, _ = manifest["format"], dict(manifest["cells"]), list(manifest["runs"])
    except OSError as error:
        raise InputError(f"{folder} is not a results folder: can't read {MANIFEST} ({error.strerror})") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error!r}") from None
    if version != FORMAT:
        raise InputError(f"{folder} is in results format {version!r}, and this release reads format {FORMAT}")
    return manifest


def read_records(folder: Path) -> Iterator[dict[str, Any]]:
    """Yields every episode's record. A last line without its newline was cut short, and is no record."""
    if not (folder / EPISODES).exists():
        return
    with (folder / EPISODES).open("rb") as lines:
        for number, line in enumerate(lines, 1):
            if not line.endswith(b"\n") or not line.strip():
                continue
            try:
                record = dict.fromkeys(LATER_FIELDS, 0) | json.loads(line)
                yield record | {name: record[name] for name in ("cell", "run", *(EPISODE.names or ()))}
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                raise InputError(f"{folder / EPISODES}, line {number}, is damaged: {error!r}") from None


@contextlib.contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Makes a folder and keeps other processes out of it. The lock ends with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise AdvtError(f"another process is writing to {folder}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"can't write to {folder}: {error.strerror}") from None
    with lock:
        yield


class Writer:
    """Adds cells and episodes to a folder that the caller holds `exclusively`.

    Attributes:
      cells: The cells as they are to run, each under the id of any stored cell that it continues.
      finished: The numbers of each stored cell's episodes.
    """

    def __init__(self, folder: Path, cells: list[Cell], episodes: int) -> None:
        self._folder = folder
        self._manifest = existing_manifest(folder)
        self.cells, self.finished = continued(folder, cells, episodes)
        # A cell without episodes binds nobody: the mended model of one that failed at once takes its place.
        labels = {(cell.problem_label, cell.settings["variant"], cell.solver_label) for cell in cells}
        for name, entry in list(self._manifest["cells"].items()):
            if (
                name not in self.finished
                and (entry["problem"], entry["settings"]["variant"], entry["solver"]) in labels
            ):
                del self._manifest["cells"][name]
        self._runs: dict[str, int] = {}
        self._made_with: dict[str, set[str]] = {}
        for cell_id, run in {(record["cell"], record["run"]) for record in read_records(folder)}:
            self._made_with.setdefault(cell_id, set()).add(made_with(self._manifest["runs"][run]))
        for cell in self.cells:
            entry = cell.describe()
            stored = self._manifest["cells"].setdefault(cell.id, entry)
            stored["grid"] |= entry["grid"]
            if cell.digests:
                stored["constants"] = entry["constants"]
                stored["computation"] = stored.get("computation", {}) | entry["computation"]
            stored["episodes"] = max(stored.get("episodes", 0), episodes)
        self._save_manifest()
        with self._reporting(), (folder / EPISODES).open("ab+") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 2**20, 0))
            tail = file.read()
            file.truncate(file.tell() - len(tail) + tail.rfind(b"\n") + 1)
        sync_folder(folder)

    def fail(self, cell: Cell, cause: str) -> None:
        self._manifest["cells"][cell.id]["failure"] = cause
        self._save_manifest()

    def add(self, cell: Cell, details: dict[str, Any], episode: np.ndarray) -> None:
        """Appends a record, made in this `environment`, with one write. If the disk fills, it takes the part back."""
        if (release := details["versions"]["advt-jax"]) != VERSION:
            raise AdvtError(f"a worker has advt-jax {release}, and this process {VERSION}; install the same one there")
        tools = self._made_with.setdefault(cell.id, {made_with(details)})
        if made_with(details) not in tools:
            warnings.warn(
                f"{cell} has episodes from {' and from '.join(sorted(tools))}, and is extended under "
                f"{made_with(details)}; reports mark the mix, and a new folder avoids it",
                AdvtWarning,
                stacklevel=2,
            )
            tools.add(made_with(details))
        run = self._run(details)
        values = {name: episode[name].tolist() for name in episode.dtype.names or ()}
        record = {
            "format": FORMAT,
            "cell": cell.id,
            "run": run,
            "problem": cell.problem_label,
            "variant": cell.settings["variant"],
            "solver": cell.solver_label,
            "simulations": cell.solver.budget,
            "seed": cell.seed,
            **{f"grid_{name}": value for name, value in cell.grid.items()},
            **values,
            "success": None if math.isnan(values["success"]) else bool(values["success"]),
        }
        line = (json.dumps(record) + "\n").encode()
        with self._reporting(), (self._folder / EPISODES).open("ab", buffering=0) as file:
            size = file.seek(0, os.SEEK_END)
            try:
                while line:
                    line = line[file.write(line) :]
            except OSError:
                file.truncate(size)
                raise
            os.fsync(file.fileno())

    def _run(self, details: dict[str, Any]) -> int:
        """Returns the number by which records refer to an `environment`."""
        key = json.dumps(details)
        if key not in self._runs:
            started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
            self._runs[key] = len(self._manifest["runs"])
            self._manifest["runs"].append(details | {"started": started})
            self._save_manifest()
        return self._runs[key]

    def _save_manifest(self) -> None:
        with self._reporting():
            write_atomically(self._folder / MANIFEST, json.dumps(self._manifest, indent=1) + "\n")

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise AdvtError(
                f"can't write to {self._folder}: {error.strerror}; what is there is whole, and the same command resumes"
            ) from None


def existing_manifest(folder: Path) -> dict[str, Any]:
    """Returns the folder's manifest, or an empty one for a new folder."""
    if (folder / MANIFEST).exists() or (folder / EPISODES).exists():
        return read_manifest(folder)
    return {"format": FORMAT, "cells": {}, "runs": []}


def release_of(run: dict[str, Any]) -> str:
    return str(run["versions"]["advt-jax"])


def continued(folder: Path, cells: list[Cell], episodes: int) -> tuple[list[Cell], dict[str, set[int]]]:
    """Returns the cells as they are to run in this folder, and the numbers of each stored cell's episodes.

    Another release may search differently. So a cell of one is never extended, and its episodes are all played anew.
    """
    manifest, finished = existing_manifest(folder), collections.defaultdict[str, set[int]](set)
    releases = collections.defaultdict[str, set[str]](set)
    for record in read_records(folder):
        finished[record["cell"]].add(record["episode"])
        releases[record["cell"]].add(release_of(manifest["runs"][record["run"]]))
    # Of two cells that are alike, the first is continued. So this release's come first, and then the latest.
    names = sorted(
        (name for name in reversed(manifest["cells"]) if name in finished), key=lambda name: releases[name] != {VERSION}
    )
    resumed = []
    for cell in resume_all({name: manifest["cells"][name] for name in names}, cells):
        earlier = releases.get(cell.id, {VERSION})
        if earlier != {VERSION} and (
            len(earlier) > 1 or sum(number < episodes for number in finished[cell.id]) < episodes
        ):
            warnings.warn(
                f"{cell} has episodes of advt-jax {' and '.join(sorted(earlier))}, which stay as they are; "
                f"all {episodes:,} are played anew beside them",
                AdvtWarning,
                stacklevel=2,
            )
            cell = dataclasses.replace(cell, stored_id=None)
        resumed.append(cell)
    return resumed, dict(finished)
