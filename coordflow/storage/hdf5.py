"""Numbers, text and lists in an HDF5 group: written with checksums, and checked when read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from coordflow.errors import require_memory
from coordflow.storage.writing import stop_if_failed

#: An ``h5py.Group`` or ``h5py.Dataset``. h5py is slow to import, so it is not named here.
Entry = Any
Item = TypeVar("Item")

_KINDS = {"f": "real numbers", "fiu": "real numbers", "iu": "integers", "b": "truth values"}
# Bytes of padded text that are read at a time.
_BLOCK = 2**20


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
    stop_if_failed()
    array = _encoded(values)
    if not array.size:
        return group.create_dataset(name, data=array)
    # One chunk is the cheapest layout that allows a checksum; h5py splits larger arrays itself.
    chunks = array.shape if array.nbytes < 2**21 else True
    packing = {"compression": "gzip", "compression_opts": 1} if compress else {}
    return group.create_dataset(name, data=array, chunks=chunks, fletcher32=True, **packing)


def put_texts(group: Entry, name: str, items: Iterable[str]) -> None:
    """Add a dataset of bytes, in which a zero ends each text. Strings would all be padded."""
    joined = b"".join(
        text.replace("\0", "\\x00").encode("utf-8", "backslashreplace") + b"\0" for text in items
    )
    put_array(group, name, np.frombuffer(joined, np.uint8))


def put_list(
    group: Entry, name: str, items: Sequence[Item], write: Callable[[Entry, Item], None]
) -> None:
    """Add a group with one numbered subgroup an item."""
    holder = group.create_group(name)
    put_attributes(holder, count=len(items))
    for i, item in enumerate(items):
        write(holder.create_group(str(i)), item)


def put_map(group: Entry, name: str, keys: Iterable[str], values: NDArray[Any] | list[str]) -> None:
    """Add a group with the datasets ``names`` and ``values``."""
    holder = group.create_group(name)
    put_texts(holder, "names", keys)
    if isinstance(values, list):
        put_texts(holder, "values", values)
    else:
        put_array(holder, "values", values)


def require(condition: Any, entry: Entry, problem: str) -> None:
    """Refuse an entry that breaks a rule of the format."""
    if not condition:
        raise ValueError(f"{entry.name} {problem}")


def member(group: Entry, name: str) -> Entry:
    """The subgroup or dataset `name`, which must lie in this file."""
    import h5py

    require(isinstance(group, h5py.Group), group, "is not a group")
    # HDF5 would follow the links along a path, and show only the last.
    require("/" not in name and name != ".", group, f"names the path {name!r} as a member")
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


def dataset(group: Entry, name: str, shape: tuple[int | None, ...] | None) -> Entry:
    """A dataset whose values lie in this file and fit in memory, unread. None is any size."""
    import h5py

    data = member(group, name)
    require(isinstance(data, h5py.Dataset) and data.shape, data, "is not an array")
    require(not (data.external or data.is_virtual), data, "keeps its values in another file")
    if shape is not None:
        fits = data.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, data.shape))
        wanted = str(shape).replace("None", "any")
        require(fits, data, f"has shape {data.shape}, where {wanted} is expected")
    # However narrow an entry is in the file, it may become a float or a pointer.
    require_memory(data.size * max(data.dtype.itemsize, 8) // 8, f"reading {data.name}")
    return data


def array(
    group: Entry, name: str, shape: tuple[int | None, ...], kinds: str = "f", finite: bool = True
) -> NDArray[Any]:
    """A dataset of this `shape`, in which None is any size, and of these NumPy `kinds`."""
    data = dataset(group, name, shape)
    held = "text" if _is_text(data) else data.dtype
    require(data.dtype.kind in kinds, data, f"holds {held}, not {_KINDS[kinds]}")
    values = data[()]
    if values.dtype.kind == "f":
        values = values.astype(np.float64, copy=False)
        require(not finite or np.isfinite(values).all(), data, "holds NaN or inf")
    return values


def _is_text(data: Entry) -> bool:
    import h5py

    return h5py.check_string_dtype(data.dtype) is not None


def texts(group: Entry, name: str) -> list[str]:
    """What `put_texts` wrote, or a dataset of strings, as version 1 has."""
    data = dataset(group, name, (None,))
    if data.dtype == np.uint8:
        *items, rest = str(data[()].data, "utf-8").split("\0")
        require(not rest, data, "ends in the middle of a text")
        return items
    require(_is_text(data), data, f"holds {data.dtype}, not text")
    rows = max(1, _BLOCK // data.dtype.itemsize)
    return [_decoded(v) for i in range(0, len(data), rows) for v in data[i : i + rows].tolist()]


def count(holder: Entry) -> int:
    """The number of numbered members."""
    number = attribute(holder, "count", int)
    require(number == len(holder), holder, f"has {len(holder)} members, but count = {number}")
    return number


def get_list(group: Entry, name: str, read: Callable[[Entry], Item]) -> list[Item]:
    """What `put_list` wrote."""
    holder = member(group, name)
    return [read(member(holder, str(i))) for i in range(count(holder))]


def get_map(group: Entry, name: str, kind: type[float] | type[str]) -> dict[str, Any]:
    """What `put_map` wrote, with values of this `kind`."""
    holder = member(group, name)
    keys = texts(holder, "names")
    if kind is float:
        return dict(zip(keys, array(holder, "values", (len(keys),), finite=False).tolist()))
    values = texts(holder, "values")
    require(len(values) == len(keys), holder, f"has {len(keys)} names, but {len(values)} values")
    return dict(zip(keys, values))
