"""What `repr` and a notebook's table say."""

import dataclasses
import itertools
from xml.etree import ElementTree

import numpy as np
import pytest

import coordflow as cf


def table(obj):
    root = ElementTree.fromstring(obj._repr_html_())
    assert root.find("caption").text == type(obj).__name__
    return {row[0].text: row[1].text for row in root.iter("tr")}


def constant(d, n, rank):
    bonds = [1, *[rank] * (d - 1), 1]
    cores = [np.ones((r, n, s)) for r, s in itertools.pairwise(bonds)]
    return cf.FTTField(cores, cf.Grid([(0, 1)] * d, n))


def test_field():
    # 100 * (5 + 25 + 5) numbers of 8 bytes stand for a million.
    facts = {
        "shape": "(100, 100, 100)",
        "ranks": "(1, 5, 5, 1)",
        "memory": "28 kB",
        "compression": "286x",
    }
    field = constant(3, 100, 5)
    assert table(field) == facts
    assert all(f"{name}={value}" in repr(field) for name, value in facts.items())


def test_many_dimensions_stay_short():
    field = constant(400, 10, 1)
    assert len(repr(field)) < 200
    assert table(field)["compression"] == "1e396x"


@pytest.mark.parametrize(
    ("frame", "text"),
    [
        ({}, "Cartesian"),
        ({"gamma": [[2, 1], [1, 2]], "shift": [0.5, -2]}, "condition 3, shift (0.5, -2)"),
    ],
)
def test_frame(frame, text):
    ridge = cf.RidgeTensor(constant(2, 8, 1), **frame)
    assert table(ridge)["frame"] == text
    assert f"frame={text}" in repr(ridge)


def test_reduction(reduction):
    facts = table(reduction)
    assert facts["ranks"] == f"{reduction.history[0].ranks} -> (1, 1, 1)"
    assert facts["stop_reason"] == "converged"


def test_solution(sheared):
    facts = table(sheared)
    assert (facts["times"], facts["stop_reason"]) == ("(0, 1, 2)", "finished")
    assert int(facts["steps"]) == np.count_nonzero(sheared.history.dt)
    assert {"shape", "ranks", "memory", "compression", "frame"} <= set(facts)


def test_text_stays_text_in_html(sheared):
    text = '<script>alert("x1 < 2 & x2 > 0")</script>'
    assert table(dataclasses.replace(sheared, warnings=(text,)))["warnings"] == text
