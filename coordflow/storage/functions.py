"""The layout of functions of the start."""

from __future__ import annotations

import numpy as np

from coordflow.backward import Committor, StartFunction
from coordflow.backward.functions import Answer, Space
from coordflow.backward.generator import Weight
from coordflow.backward.targets import Target
from coordflow.backward.transitions import Transitions
from coordflow.equations.form import Form, Term, gathered
from coordflow.fields import Grid
from coordflow.fields import expressions as ex
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.grid import given_names
from coordflow.fields.parser import parse, require_axes
from coordflow.ridge.probability import regions
from coordflow.ridge.probability.regions import Logic, Region
from coordflow.storage import axes, charts, hdf5, tensors
from coordflow.storage.formulas import formula
from coordflow.storage.hdf5 import Entry


def _text(region: Region, logic: Logic) -> str:
    if logic.op == "holds":
        node, strict = region.conditions[logic.parts[0]]
        if (text := formula(node)) is None:
            raise ValueError("a region's formula is too long for a file")
        return f"({text} {'>' if strict else '>='} 0)"
    parts = [_text(region, part) for part in logic.parts]
    return f"(not {parts[0]})" if logic.op == "not" else f"({f' {logic.op} '.join(parts)})"


def _write_answer(group: Entry, answer: Answer) -> None:
    tensors.write_field(group, answer.field)
    hdf5.put_array(group, "weight", np.array(answer.weight))
    hdf5.put_array(group, "widths", np.array(answer.widths, float))


def _read_answer(group: Entry, ndim: int, edges: int) -> Answer:
    field, weight = tensors.read_field(group), Weight(*hdf5.array(group, "weight", (2, ndim, 2)))
    hdf5.require(field.ndim == ndim, group, "differs from its grid in its number of axes")
    return Answer(field, weight, tuple(hdf5.array(group, "widths", (edges,)).tolist()))


def _write_transitions(group: Entry, found: Transitions | str) -> None:
    if isinstance(found, str):
        hdf5.put_attributes(group, unknown=found)
        return
    hdf5.put_attributes(group, rate=float(found.rate), logarithmic=int(found.logarithmic))
    tensors.write_ridge(group.create_group("density"), found.density)
    if found.returning is not None:
        _write_answer(group.create_group("returning"), found.returning)
    terms = {t: f for t, f in found.form.linear.items() if t.outer} if found.form else {}
    texts = [formula(ex.mul(ex.const(factor), term.weight)) for term, factor in terms.items()]
    if terms and all(texts):
        hdf5.put_texts(group, "coefficients", map(str, texts))
        ways = [
            (term.outer[0], term.inner[0] if term.inner else np.zeros(found.density.ndim))
            for term in terms
        ]
        hdf5.put_array(group, "directions", np.array(ways))


def _read_transitions(group: Entry, ndim: int, edges: int) -> Transitions | str:
    if "unknown" in group.attrs:
        return hdf5.attribute(group, "unknown", str)
    form = None
    if "coefficients" in group:
        nodes = [require_axes(parse(text), ndim) for text in hdf5.texts(group, "coefficients")]
        ways = hdf5.array(group, "directions", (len(nodes), 2, ndim)).tolist()
        terms = (Term((tuple(a),), node, (tuple(b),) * any(b)) for node, (a, b) in zip(nodes, ways))
        form = Form(gathered((term, 1.0) for term in terms), {}, ex.ZERO)
    return Transitions(
        hdf5.attribute(group, "rate", float),
        tensors.read_ridge(hdf5.member(group, "density")),
        bool(hdf5.attribute(group, "logarithmic", int)),
        _read_answer(hdf5.member(group, "returning"), ndim, edges)
        if "returning" in group
        else None,
        form,
    )


def write_function(group: Entry, function: StartFunction) -> None:
    (grid, frame, chart), targets = function.space, function.targets
    hdf5.put_attributes(group, tol=function.tol)
    hdf5.put_list(group, "box", grid.axes, axes.write_axis)
    if names := given_names(grid):
        hdf5.put_texts(group, "names", names)
    tensors.write_frame(group, frame)
    if chart is not None:
        charts.write_chart(group, chart)
    hdf5.put_texts(group, "regions", [_text(t.region, t.region.logic) for t in targets])
    hdf5.put_array(group, "values", np.array([target.value for target in targets], float))
    hdf5.put_list(group, "answers", [function.rough, function.fine], _write_answer)
    hdf5.put_array(group, "places", function.places)
    hdf5.put_array(
        group, "held", np.array([function.held.get(k, np.nan) for k in range(grid.ndim)])
    )
    if isinstance(function, Committor):
        _write_transitions(group.create_group("transitions"), function.outcome())


def read_function(group: Entry) -> StartFunction:
    names = hdf5.texts(group, "names") if "names" in group else None
    grid = Grid(hdf5.get_list(group, "box", axes.read_axis), names=names)
    d, texts = grid.ndim, hdf5.texts(group, "regions")
    chart, values = charts.read_chart(group, d), hdf5.array(group, "values", (len(texts),)).tolist()
    hdf5.require(chart is None or isinstance(chart, Coordinates), group, "has a curved frame")
    assert chart is None or isinstance(chart, Coordinates)
    targets = tuple(Target(regions.read(text, grid, None), x) for text, x in zip(texts, values))
    edges = sum(len(target.edges()) for target in targets)
    answers = hdf5.get_list(group, "answers", lambda each: _read_answer(each, d, edges))
    hdf5.require(len(answers) == 2, group, "does not have two answers")
    space, tol = (
        Space(grid, tensors.read_frame(group, grid), chart),
        hdf5.attribute(group, "tol", float),
    )
    function = StartFunction(
        space, targets, answers[0], answers[1], tol, hdf5.array(group, "places", (None, d))
    )
    held = hdf5.array(group, "held", (d,), finite=False)
    function.held = {k: float(x) for k, x in enumerate(held) if np.isfinite(x)}
    if "transitions" not in group:
        return function
    return Committor(function, _read_transitions(hdf5.member(group, "transitions"), d, edges))
