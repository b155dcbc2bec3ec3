"""Reading and writing models as .mat and .npz files."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
import scipy.io
import scipy.sparse

from .checks import Timebase, numeric
from .descriptor import DescriptorSystem
from .intake import take
from .neighbours import adopted

_KEYS = ("a", "b", "c", "d", "e", "dt", "ts")


def load(path: str | os.PathLike[str]) -> ct.StateSpace | DescriptorSystem:
    """Read a model from a .mat or .npz file. Nothing is unpickled.

    Parameters
    ----------
    path : path-like
        A file with A, B, C and optionally D, E and `dt` (or `Ts`; −1 is an unspecified
        period), in either case, at the top level or inside one MATLAB struct.

    Returns
    -------
    StateSpace or DescriptorSystem
        The latter if the file has an E, a sparse A or complex data.

    Examples
    --------
    >>> import tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.npz")
    ...     np.savez(path, A=[[-1]], B=[[1]], C=[[2]])
    ...     cr.load(path).dcgain()
    np.float64(2.0)
    """
    path = Path(path)
    reader = _read_mat if file_format(path) == ".mat" else _read_npz
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    found = _model_entries(reader(path), path)
    E = found.get("e")
    if E is not None and 0 in np.shape(E):
        E = None
    sys = DescriptorSystem(found["a"], found["b"], found["c"], found.get("d"), E, _period(found))
    return sys.simplest()


def save(sys: Any, path: str | os.PathLike[str]) -> None:
    """Write a model to a .mat or .npz file that `load` reads back.

    The file appears whole or not at all. It holds A, B, C, D, `dt` (0 for continuous time,
    −1 for an unspecified period) and E if there is one. Signal names are not stored.

    Parameters
    ----------
    sys : system
        A proper model. A sparse one needs the .mat format.
    path : path-like
        Its suffix selects the format.
    """
    path = Path(path)
    suffix = file_format(path)
    sys = adopted(sys)
    if not isinstance(sys, DescriptorSystem):
        model = take(sys)
        model.require_state_space("saving")
        sys = DescriptorSystem(*model.given.matrices, model.E, model.dt)
    if sys.is_sparse and suffix == ".npz":
        raise ValueError("a .npz file cannot hold sparse matrices; use a name that ends in .mat")
    entries = {key: getattr(sys, key) for key in "ABCDE" if getattr(sys, key) is not None}
    entries["dt"] = -1.0 if sys.dt is True else float(sys.dt or 0)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".radii") as folder:
        draft = Path(folder, f"draft{suffix}")
        if suffix == ".mat":
            scipy.io.savemat(draft, entries)
        else:
            np.savez(draft, **entries)
        os.replace(draft, path)


def file_format(path: Path) -> str:
    """The lower-case suffix, if it is one that can be read and written."""
    if path.suffix.lower() not in (".mat", ".npz"):
        raise ValueError(f"{path.name} must end in .mat or .npz")
    return path.suffix.lower()


def _read_npz(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return {k: archive[k] if k.lower() in _KEYS else None for k in archive.files}
    except Exception as error:  # a damaged archive fails in many ways
        if "Object arrays" in str(error):
            raise ValueError(
                f"{path.name} holds pickled objects, which are never loaded; save plain arrays, "
                "or use a .mat file for sparse matrices"
            ) from None
        raise ValueError(f"{path.name} is damaged or was not written by numpy.savez") from error


def _read_mat(path: Path) -> dict[str, Any]:
    try:
        content: dict[str, Any] = scipy.io.loadmat(path)
    except NotImplementedError:
        raise ValueError(
            f"{path.name} is a v7.3 (HDF5) MAT file; in MATLAB save it again with the option '-v7'"
        ) from None
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(f"{path.name} is damaged or is not a MAT file ({error})") from error
    return {key: value for key, value in content.items() if not key.startswith("__")}


def _candidates(content: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if {"a", "b", "c"} <= {key.lower() for key in content}:
        return [content]
    found = []
    for value in content.values():
        if isinstance(value, np.ndarray) and value.dtype.names:
            for record in value.flat:
                found += _candidates({name: record[name] for name in value.dtype.names})
    return found


def _model_entries(content: Mapping[str, Any], path: Path) -> dict[str, Any]:
    candidates = _candidates(content)
    if not candidates:
        raise ValueError(
            f"{path.name} needs matrices named A, B and C, but holds {sorted(content) or 'nothing'}"
            "; for a MATLAB ss object, save the results of ssdata instead"
        )
    if len(candidates) > 1:
        raise ValueError(f"{path.name} holds {len(candidates)} models; save one per file")
    entries: dict[str, Any] = {}
    for key, value in candidates[0].items():
        if key.lower() in entries:
            raise ValueError(f"{path.name} holds both {key} and {key.swapcase()}; remove one")
        if key.lower() in _KEYS:
            entries[key.lower()] = value
    return entries


def _period(entries: Mapping[str, Any]) -> Timebase:
    stored = [np.asarray(entries[key]) for key in ("dt", "ts") if key in entries]
    periods = {
        -1.0 if value.dtype == bool and entry else float(entry)
        for value in stored
        for entry in numeric(value, "dt").flat
    }
    if len(periods) > 1:
        raise ValueError(f"the file gives several sampling periods, {sorted(periods)}; keep one")
    period = periods.pop() if periods else 0.0
    return True if period == -1 else period
