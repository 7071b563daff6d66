"""Files of arrays with a JSON description. They are NumPy's .npz, and hold no pickle."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from advt_jax.errors import AdvtError, InputError
from advt_jax.files import write_atomically

File = str | os.PathLike[str]
_DESCRIPTION = "description"


def write_archive(path: File, kind: str, version: int, description: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"kind": kind, "format": version} | description)
    arrays = {name: _storable(np.asarray(array)) for name, array in arrays.items()}
    np.savez_compressed(content := io.BytesIO(), allow_pickle=False, **arrays, **{_DESCRIPTION: np.array(text)})
    try:
        write_atomically(Path(path), content.getvalue())
    except OSError as error:
        raise AdvtError(f"can't write {path}: {error.strerror}; any earlier file there is whole") from None


def read_archive(path: File, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with Path(path).open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        description = json.loads(str(arrays.pop(_DESCRIPTION)))
        found = description["kind"], description["format"]
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError, RecursionError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a saved {kind}, or is damaged") from None
    if found[0] != kind:
        raise InputError(f"{path} holds a saved {found[0]}, not a saved {kind}")
    if found[1] not in range(1, version + 1):
        raise InputError(f"{path} is in {kind} format {found[1]!r}, and this release reads up to format {version}")
    return description, arrays


def as_type(stored: np.ndarray, dtype: Any) -> np.ndarray:
    """Gives raw bytes the type that the reader expects."""
    return stored.view(dtype) if stored.dtype.kind == "V" else stored


def _storable(array: np.ndarray) -> np.ndarray:
    """NumPy's format has no name for bfloat16 or the other small types, which go as raw bytes."""
    return array if array.dtype.type.__module__ == "numpy" else array.view(f"V{array.itemsize}")


def by_name(prefix: str, tree: Any) -> dict[str, Any]:
    """A pytree's leaves, each named for its path."""
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
