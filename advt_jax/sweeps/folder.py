"""The results folder: `cells.json` holds the settings, and `episodes.jsonl` one line for each episode.

Reading a folder parses JSON and nothing else. docs/results-format.md describes the format.
"""

import contextlib
import datetime
import importlib.metadata
import json
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from advt_jax.errors import AdvtError, InputError
from advt_jax.planning.results import EPISODE
from advt_jax.sweeps.cells import Cell
from advt_jax.sweeps.files import write_atomically

FORMAT = 1
MANIFEST, EPISODES = "cells.json", "episodes.jsonl"


def environment(devices: int, compile_seconds: float) -> dict[str, Any]:
    """Where and with what this process runs episodes."""
    return {
        "versions": {name: importlib.metadata.version(name) for name in ("advt-jax", "jax", "jaxlib", "numpy")}
        | {"python": platform.python_version()},
        "platform": f"{platform.system()} {platform.machine()}",
        "device": jax.local_devices()[0].device_kind,
        "devices": devices,
        "float64": bool(jax.config.read("jax_enable_x64")),
        "compile_seconds": compile_seconds,
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, _, _ = manifest["format"], dict(manifest["cells"]), list(manifest["runs"])
    except OSError as error:
        raise InputError(f"{folder} is not a results folder: can't read {MANIFEST} ({error.strerror})") from None
    except (ValueError, KeyError, TypeError) as error:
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
                record = json.loads(line)
                yield record | {name: record[name] for name in ("cell", "run", *(EPISODE.names or ()))}
            except (ValueError, KeyError, TypeError) as error:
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
    """Adds cells and episodes to a folder that the caller holds `exclusively`."""

    def __init__(self, folder: Path, cells: list[Cell]) -> None:
        self._folder = folder
        self._manifest = existing_manifest(folder)
        check_conflicts(self._manifest, cells)
        self.finished = finished_episodes(folder)
        for cell in cells:
            stored = self._manifest["cells"].setdefault(cell.id, cell.describe())
            stored["grid"] |= cell.describe()["grid"]
        self._save_manifest()
        with self._reporting(), (folder / EPISODES).open("ab+") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 2**20, 0))
            tail = file.read()
            file.truncate(file.tell() - len(tail) + tail.rfind(b"\n") + 1)

    def add_run(self, details: dict[str, Any]) -> int:
        """Notes an `environment`, and returns the number by which records refer to it."""
        started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self._manifest["runs"].append(details | {"started": started})
        self._save_manifest()
        return len(self._manifest["runs"]) - 1

    def add(self, cell: Cell, run: int, episode: np.ndarray) -> None:
        """Appends one record with one write, and takes back a part of a line if the disk fills."""
        values = {name: episode[name].item() for name in EPISODE.names or ()}
        record = {
            "format": FORMAT,
            "cell": cell.id,
            "run": run,
            "problem": cell.problem_label,
            "variant": cell.settings["variant"],
            "solver": cell.solver_label,
            "simulations": cell.solver.simulations,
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
    """The folder's manifest, or an empty one for a new folder."""
    if (folder / MANIFEST).exists() or (folder / EPISODES).exists():
        return read_manifest(folder)
    return {"format": FORMAT, "cells": {}, "runs": []}


def finished_episodes(folder: Path) -> dict[str, set[int]]:
    finished: dict[str, set[int]] = {}
    for record in read_records(folder):
        finished.setdefault(record["cell"], set()).add(record["episode"])
    return finished


def check_conflicts(manifest: dict[str, Any], cells: list[Cell]) -> None:
    """Refuses a cell that has the labels of a stored one and differs from it in more than grid values."""
    stored: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for entry in manifest["cells"].values():
        stored.setdefault((entry["problem"], entry["settings"]["variant"], entry["solver"]), []).append(entry)
        if cells and entry["settings"]["seed"] != cells[0].seed:
            raise InputError(f"the folder holds results with seed {entry['settings']['seed']}, not {cells[0].seed}")
    for cell in cells:
        if cell.id in manifest["cells"]:
            continue
        for entry in stored.get((cell.problem_label, cell.settings["variant"], cell.solver_label), [])[:1]:
            differences = [
                f"{key} was {entry['settings'].get(key)!r} and is now {cell.settings.get(key)!r}"
                for key in entry["settings"] | cell.settings
                if entry["settings"].get(key) != cell.settings.get(key)
                and key.rpartition(".")[2] not in entry["grid"] | dict(cell.grid)
            ]
            if differences:
                raise InputError(
                    f"the folder holds {cell} with other settings: {'; '.join(differences)}; "
                    "use another folder or another label"
                )
