"""Numbers, text and lists in an HDF5 group: written with checksums, and checked when read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from coordflow.errors import require_memory

#: An ``h5py.Group`` or ``h5py.Dataset``. h5py is slow to import, so it is not named here.
Entry = Any
Item = TypeVar("Item")

_KINDS = {"f": "real numbers", "iu": "integers", "SO": "text", "biufSO": "numbers or text"}


def _encoded(value: Any) -> NDArray[Any]:
    """Text gets a fixed length, because HDF5 has no checksum for text of variable length."""
    import h5py

    array = np.asarray(value)
    if array.dtype.kind != "U":
        return array
    raw = np.char.encode(array, "utf-8", "backslashreplace")
    return raw.astype(h5py.string_dtype("utf-8", max(raw.itemsize, 1)))


def _decoded(value: Any) -> Any:
    return value.decode("utf-8") if isinstance(value, bytes) else value


def put_attributes(entry: Entry, **values: Any) -> None:
    """Attach single numbers or texts."""
    for name, value in values.items():
        entry.attrs[name] = _encoded(value)


def put_array(group: Entry, name: str, values: Any, compress: bool = False) -> Entry:
    """Add a dataset of at least one dimension."""
    array = _encoded(values)
    if not array.size:
        return group.create_dataset(name, data=array)
    # One chunk is the cheapest layout that allows a checksum; h5py splits larger arrays itself.
    chunks = array.shape if array.nbytes < 2**24 else True
    packing = {"compression": "gzip", "compression_opts": 1} if compress else {}
    return group.create_dataset(name, data=array, chunks=chunks, fletcher32=True, **packing)


def put_list(
    group: Entry, name: str, items: Sequence[Item], write: Callable[[Entry, Item], None]
) -> None:
    """Add a group with one numbered subgroup an item."""
    holder = group.create_group(name)
    put_attributes(holder, count=len(items))
    for i, item in enumerate(items):
        write(holder.create_group(str(i)), item)


def put_map(group: Entry, name: str, keys: Iterable[str], values: NDArray[Any]) -> None:
    """Add a group with the datasets ``names`` and ``values``."""
    holder = group.create_group(name)
    put_array(holder, "names", np.array(list(keys), dtype=str))
    put_array(holder, "values", values)


def require(condition: Any, entry: Entry, problem: str) -> None:
    """Refuse an entry that breaks a rule of the format."""
    if not condition:
        raise ValueError(f"{entry.name} {problem}")


def member(group: Entry, name: str) -> Entry:
    """The subgroup or dataset `name`, which must lie in this file."""
    import h5py

    require(isinstance(group, h5py.Group), group, "is not a group")
    link = group.get(name, getlink=True)
    require(link is not None, group, f"has no {name!r}")
    require(isinstance(link, h5py.HardLink), group, f"has a link in place of {name!r}")
    return group[name]


def attribute(entry: Entry, name: str, kind: type[Item], finite: bool = True) -> Item:
    """An attribute that is one ``float``, one ``int`` or one ``str``."""
    require(name in entry.attrs, entry, f"has no attribute {name!r}")
    value = entry.attrs[name]
    value = _decoded(value.item() if isinstance(value, np.generic) else value)
    if kind is float and type(value) is int:
        value = float(value)
    broken = finite and isinstance(value, float) and not np.isfinite(value)
    fits = type(value) is kind and not broken
    require(fits, entry, f"has {name} = {value!r}, which is not a valid {kind.__name__}")
    return value


def array(
    group: Entry,
    name: str,
    shape: tuple[int | None, ...] | None,
    kinds: str = "f",
    finite: bool = True,
) -> NDArray[Any]:
    """A dataset of this `shape`, in which None is any size, and of these NumPy `kinds`."""
    import h5py

    data = member(group, name)
    require(isinstance(data, h5py.Dataset) and data.shape, data, "is not an array")
    require(not (data.external or data.is_virtual), data, "keeps its values in another file")
    require(data.dtype.kind in kinds, data, f"holds {data.dtype}, not {_KINDS[kinds]}")
    if shape is not None:
        fits = data.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, data.shape))
        wanted = str(shape).replace("None", "any")
        require(fits, data, f"has shape {data.shape}, where {wanted} is expected")
    require_memory(data.size * data.dtype.itemsize // 8, f"reading {data.name}")
    values = data[()]
    if values.dtype.kind in "SO":
        return np.array([_decoded(v) for v in values.flat], dtype=str).reshape(values.shape)
    if values.dtype.kind == "f":
        values = values.astype(np.float64, copy=False)
        require(not finite or np.isfinite(values).all(), data, "holds NaN or inf")
    return values


def texts(group: Entry, name: str) -> list[str]:
    """A dataset of text."""
    return array(group, name, (None,), "SO").tolist()


def count(holder: Entry) -> int:
    """The number of numbered members."""
    number = attribute(holder, "count", int)
    require(number == len(holder), holder, f"has {len(holder)} members, but count = {number}")
    return number


def get_list(group: Entry, name: str, read: Callable[[Entry], Item]) -> list[Item]:
    """What `put_list` wrote."""
    holder = member(group, name)
    return [read(member(holder, str(i))) for i in range(count(holder))]


def get_map(group: Entry, name: str, kinds: str) -> dict[str, Any]:
    """What `put_map` wrote."""
    holder = member(group, name)
    keys = texts(holder, "names")
    return dict(zip(keys, array(holder, "values", (len(keys),), kinds, finite=False).tolist()))
