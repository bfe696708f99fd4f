"""The layout of one axis, as attributes of an entry."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from coordflow.fields import Axis, FourierAxis, HermiteAxis
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import SIDES, Wall, checked_pair, words_of
from coordflow.storage import hdf5
from coordflow.storage.hdf5 import Entry

_ELEMENTS = "edges", "counts", "powers", "lumped"


def write_axis(core: Entry, axis: Axis) -> None:
    if type(axis) is FourierAxis:
        hdf5.put_attributes(
            core,
            axis="fourier",
            size=axis.size,
            lower=axis.lower,
            upper=axis.upper,
            periodic=int(axis.periodic),
        )
    elif type(axis) is HermiteAxis:
        hdf5.put_attributes(
            core, axis="hermite", size=axis.size, center=axis.center, scale=axis.scale
        )
    elif type(axis) is PolynomialAxis:
        walls = {f"{side}_wall": word or "open" for side, word in zip(SIDES, axis.walls)}
        hdf5.put_attributes(
            core,
            axis="legendre" if axis.plain else "elements",
            size=axis.size,
            lower=axis.lower,
            upper=axis.upper,
            **walls,
        )
        for side, wall in zip(SIDES, axis.conditions, strict=True):
            given = wall.given.items() if wall else ()
            hdf5.put_attributes(core, **{f"{side}_wall_{name}": entry for name, entry in given})
        if not axis.plain:
            hdf5.put_attributes(core, periodic=int(axis.periodic))
            core.attrs.update({name: np.array(getattr(axis, name)) for name in _ELEMENTS})
    else:
        raise TypeError(
            f"a file holds Fourier, Hermite and walled axes, not a {type(axis).__name__}: "
            "resample first"
        )


def _read_wall(core: Entry, side: str) -> Wall | None:
    keys = {each.name: f"{side}_wall_{each.name}" for each in fields(Wall)}
    given: dict[str, Any] = {
        name: hdf5.attribute(core, key, str if isinstance(core.attrs[key], bytes) else float)
        for name, key in keys.items()
        if key in core.attrs
    }
    return Wall(**given) if given else None


def read_axis(core: Entry) -> Axis:
    kind, size = hdf5.attribute(core, "axis", str), hdf5.attribute(core, "size", int)
    if kind == "hermite":
        return HermiteAxis(size, *(hdf5.attribute(core, n, float) for n in ("center", "scale")))
    hdf5.require(
        kind in ("fourier", "legendre", "elements"), core, f"has the unknown axis {kind!r}"
    )
    lower, upper = (hdf5.attribute(core, name, float) for name in ("lower", "upper"))
    if kind == "fourier":
        return FourierAxis(lower, upper, size, bool(hdf5.attribute(core, "periodic", int)))
    words = [hdf5.attribute(core, f"{side}_wall", str) for side in SIDES]
    walls = words_of(checked_pair([None if word == "open" else word for word in words]))
    conditions = _read_wall(core, SIDES[0]), _read_wall(core, SIDES[1])
    matching = all(wall is None or wall.word == word for wall, word in zip(conditions, walls))
    hdf5.require(matching, core, "has a condition that does not suit its wall")
    if kind == "legendre":
        return PolynomialAxis((lower, upper), (size,), walls, conditions=conditions)
    hdf5.require(all(name in core.attrs for name in _ELEMENTS), core, "lacks its elements")
    edges, counts, (a, b), (c, d) = (tuple(np.ravel(core.attrs[n]).tolist()) for n in _ELEMENTS)
    periodic = bool(hdf5.attribute(core, "periodic", int))
    return PolynomialAxis(edges, counts, walls, periodic, (a, b), (c, d), conditions)
