"""Save and load: a file's header, and what is said of one that cannot be read."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from traceback import clear_frames
from typing import Any, BinaryIO

from coordflow.backward import StartFunction
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.inference import Assimilation, Fit
from coordflow.reduction import Reduction
from coordflow.ridge import RidgeTensor
from coordflow.solvers import Solution
from coordflow.storage import functions, hdf5, inference, results, tensors
from coordflow.storage.atomic import PathLike, as_path, holds_data
from coordflow.storage.hdf5 import Entry
from coordflow.storage.writing import creating

Saveable = FTTField | RidgeTensor | Reduction | Solution | StartFunction | Assimilation | Fit

VERSION = 3
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# From this many bytes on, HDF5 itself notices that a file is shorter than it should be.
_SUPERBLOCK = 48
_KINDS: dict[str, tuple[type, Callable[[Entry, Any], None], Callable[[Entry], Any]]] = {
    "field": (FTTField, tensors.write_field, tensors.read_field),
    "ridge": (RidgeTensor, tensors.write_ridge, tensors.read_ridge),
    "reduction": (Reduction, results.write_reduction, results.read_reduction),
    "solution": (Solution, results.write_solution, results.read_solution),
    "function": (StartFunction, functions.write_function, functions.read_function),
    "assimilation": (Assimilation, inference.write_assimilation, inference.read_assimilation),
    "fit": (Fit, inference.write_fit, inference.read_fit),
}


class ForeignFileError(ValueError):
    """A file is another program's, as opposed to damaged."""


def kind_of(obj: Any) -> str:
    """The name that the format has for this object's class."""
    for kind, (cls, _, _) in _KINDS.items():
        if isinstance(obj, cls):
            return kind
    raise TypeError(
        "expected an FTTField, a RidgeTensor, a Reduction, a Solution or another result, got "
        f"{type(obj).__name__}"
    )


def checked_metadata(metadata: Mapping[str, str] | None) -> dict[str, str]:
    """`metadata`, if it maps text to text."""
    if metadata is None:
        return {}
    if not isinstance(metadata, Mapping):
        raise TypeError(f"metadata must map text to text, got {type(metadata).__name__}")
    for pair in metadata.items():
        if not all(isinstance(text, str) and "\0" not in text for text in pair):
            raise TypeError(
                "metadata must map text to text without null characters, "
                f"but has the entry {reprlib.repr(pair)}"
            )
    return dict(metadata)


def save(
    path: PathLike,
    obj: Saveable,
    *,
    metadata: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a field, a ridge tensor, a reduction, a solution or any other result to HDF5.

    An existing file is replaced only once the new one is complete: a write that fails raises an
    OSError and leaves it as it was. Unless `overwrite`, a file that is neither empty nor
    recognisably coordflow's raises a FileExistsError. `metadata` is your own text by name, which
    `read_metadata` gives back.
    """
    path, kind, notes = as_path(path), kind_of(obj), checked_metadata(metadata)
    with creating(path) as file:
        # In here signals are held back, as h5py needs for reading too.
        if not overwrite and holds_data(path):
            _require_ours(path)
        hdf5.put_attributes(file, format="coordflow", version=VERSION, kind=kind)
        hdf5.put_map(file, "metadata", notes, [*notes.values()])
        _KINDS[kind][1](file, obj)


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    """h5py reports damage with any of these classes."""
    try:
        yield
    except CoordflowError:
        raise
    except (OSError, LookupError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        state = "truncated" if "truncated" in str(error) else "damaged or inconsistent"
        raise ValueError(f"{path} is {state}: {error}") from error


def _as_hdf5(raw: BinaryIO, path: PathLike) -> Entry:
    """HDF5 gets the open file and not its name. It then takes no lock, which many cluster file
    systems lack, and does not clash with a handle that this process has on the same file.
    """
    import h5py

    start = raw.read(_SUPERBLOCK)
    if not _SIGNATURE.startswith(start[: len(_SIGNATURE)]):
        raise ForeignFileError(f"{path} is not a coordflow file: it is not in HDF5 format")
    if len(start) < _SUPERBLOCK:
        raise ValueError(f"{path} is truncated: it has only {len(start)} bytes")
    with _blaming(path):
        try:
            return h5py.File(raw, "r")
        except Exception as error:
            # These frames hold HDF5's reference to `raw`, which must not outlive the interpreter.
            clear_frames(error.__traceback__)
            raise


@contextmanager
def _labelled(path: PathLike) -> Iterator[Entry]:
    """The open file, if some release of coordflow wrote it."""
    with open(as_path(path), "rb") as raw, _as_hdf5(raw, path) as file:
        with _blaming(path):
            label = file.attrs.get("format")
            ours = isinstance(label, str | bytes) and label in ("coordflow", b"coordflow")
        if not ours:
            raise ForeignFileError(
                f"{path} is not a coordflow file: another program wrote this HDF5"
            )
        yield file


def left_alone(error: ValueError) -> FileExistsError:
    """The refusal to replace a file that cannot be read. It may be sound, and worth keeping."""
    reason = str(error).rstrip(".")
    return FileExistsError(f"{reason}. It is left as it is: move it away, or choose another path.")


def _require_ours(path: Path) -> None:
    try:
        with _labelled(path):
            pass
    except ValueError as error:
        raise left_alone(error) from error


@contextmanager
def _opened(path: PathLike) -> Iterator[Entry]:
    with _labelled(path) as file:
        with _blaming(path):
            version = hdf5.attribute(file, "version", int)
        if version > VERSION:
            raise ValueError(
                f"{path} has the newer format version {version}, and this coordflow reads "
                f"up to version {VERSION}: upgrade coordflow"
            )
        with _blaming(path):
            hdf5.require(version >= 1, file, f"has the format version {version}")
            yield file


def load(path: PathLike) -> Any:
    """The object that `save` wrote. A file that is not sound gives a ValueError that says why."""
    with _opened(path) as file:
        kind = hdf5.attribute(file, "kind", str)
        hdf5.require(kind in _KINDS, file, f"has the unknown kind {kind!r}")
        return _KINDS[kind][2](file)


def read_metadata(path: PathLike) -> dict[str, str]:
    """The `metadata` that was given to `save`."""
    with _opened(path) as file:
        return hdf5.get_map(file, "metadata", str)
