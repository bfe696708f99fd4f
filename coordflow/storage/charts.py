"""The layout of the maps that are not linear."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from coordflow.fields.coordinates import Coordinates
from coordflow.fields.expressions import Node
from coordflow.fields.maps import Map
from coordflow.fields.parser import parse, require_axes
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.spine import Shape, Spine
from coordflow.ridge.curved.tube import Tube
from coordflow.storage import axes, hdf5
from coordflow.storage.formulas import formula
from coordflow.storage.hdf5 import Entry


def _trees(chart: Map) -> Iterable[Node]:
    if isinstance(chart, Flow):
        return (*chart.velocity, chart.growth)
    return chart.trees if isinstance(chart, Coordinates) else ()


def write_chart(group: Entry, chart: Map) -> None:
    group = group.create_group("chart")
    hdf5.put_texts(group, "formulas", [text for node in _trees(chart) if (text := formula(node))])
    if isinstance(chart, Spine):
        hdf5.put_attributes(
            group,
            kind="tube" if isinstance(chart, Tube) else "spine",
            bent=chart.shape.bent,
            degree=chart.shape.degree,
        )
        hdf5.put_attributes(group, reach=chart.reach)
        for name in ("centre", "axes", "table"):
            hdf5.put_array(group, name, getattr(chart, name))
    elif isinstance(chart, Coordinates):
        hdf5.put_attributes(group, kind="coordinates")
        hdf5.put_texts(group, "names", [*chart.names, *chart.own])
        hdf5.put_list(group, "box", chart.axes, axes.write_axis)
    elif isinstance(chart, Flow):
        hdf5.put_attributes(group, kind="flow", tol=chart.tol, error=chart.error)
        hdf5.put_array(group, "times", np.array(chart.times))
        hdf5.put_array(group, "widths", np.array(chart.widths))


def is_storable(chart: Map) -> bool:
    """Whether the chart has no Python code. What lies in any other is saved in a linear frame."""
    return all(map(formula, _trees(chart)))


def _read_spine(group: Entry, d: int, kind: type[Spine]) -> Spine:
    shape = Shape(*(hdf5.attribute(group, name, int) for name in ("bent", "degree")))
    hdf5.require(
        0 < shape.bent < min(d, 4) and 1 < shape.degree < 64, group, "has an impossible shape"
    )
    table = hdf5.array(group, "table", (len(shape.powers), d, 1 + d - shape.bent))
    reach = hdf5.attribute(group, "reach", float, finite=kind is Tube)
    hdf5.require(reach > 1, group, "has an impossible reach")
    spine = kind(
        shape, hdf5.array(group, "centre", (d,)), hdf5.array(group, "axes", (d, d)), table, reach
    )
    hdf5.require((spine.scales > 0).all() and np.linalg.det(spine.axes), group, "is singular")
    return spine


def read_chart(group: Entry, d: int) -> Map | None:
    """The chart of a field of d axes, if it has one."""
    if "chart" not in group:
        return None
    group = hdf5.member(group, "chart")
    if (kind := hdf5.attribute(group, "kind", str)) in ("spine", "tube"):
        return _read_spine(group, d, Tube if kind == "tube" else Spine)
    hdf5.require(kind in ("coordinates", "flow"), group, f"has the unknown kind {kind!r}")
    trees = tuple(require_axes(parse(text), d) for text in hdf5.texts(group, "formulas"))
    hdf5.require(len(trees) == d + (kind == "flow"), group, "has too few or too many formulas")
    if kind == "coordinates":
        names, box = (
            tuple(hdf5.texts(group, "names")),
            tuple(hdf5.get_list(group, "box", axes.read_axis)),
        )
        hdf5.require(len(names) == 2 * d == 2 * len(box), group, "has too few or too many axes")
        return Coordinates(names[:d], trees, names[d:], box)
    times, widths = hdf5.array(group, "times", (None,)), hdf5.array(group, "widths", (d,))
    tol, error = (
        hdf5.attribute(group, "tol", float),
        hdf5.attribute(group, "error", float, finite=False),
    )
    hdf5.require(
        len(times) and (np.diff(times) > 0).all() and min(tol, *widths) > 0,
        group,
        "has impossible times or sizes",
    )
    return Flow(trees[:d], trees[d], tuple(times.tolist()), tuple(widths.tolist()), tol, error)
