"""Regions whose conditions each lie along one axis of the grid: exact integration."""

from __future__ import annotations

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.cumulative import primitives
from coordflow.kernels.linalg import Array
from coordflow.ridge.probability.lines import Estimate, segments
from coordflow.ridge.probability.regions import FALSE, TRUE, Logic, Region

# Cells in the scan of an axis, for text and for a predicate, which shows nothing between them.
_SCAN, _BLIND_SCAN = 2**12, 2**16
# The most ways in which a region may be left undecided after some of its axes.
_MOST_STATES = 1024


def is_boxes(region: Region) -> bool:
    """Whether no condition involves two axes."""
    return all(len(ex.variables(c.node, region.ndim)) <= 1 for c in region.conditions)


def in_boxes(density: FTTField, region: Region) -> Estimate | None:
    """The mass in the region, from a sweep with one vector for each undecided rest of it."""
    if not is_boxes(region):
        return None
    homes = [max(ex.variables(c.node, region.ndim), default=0) for c in region.conditions]
    middle = np.array([[axis.middle for axis in density.grid.axes]])
    states: dict[Logic, Array] = {region.logic: np.ones(1)}
    count, unseen = _SCAN if region.graded else _BLIND_SCAN, 0.0
    for k, (core, axis) in enumerate(zip(density.own_cores, density.grid.axes, strict=True)):
        own = [i for i, home in enumerate(homes) if home == k]
        pieces = segments([region.conditions[i] for i in own], middle, k, axis, count)
        if not region.graded and len(pieces.line) == 1:
            # A predicate that never changed may yet do so within a cell of the scan.
            unseen = 2 * float(np.abs(core).max()) * axis.length / count
        modes = axis.coefficients(core.transpose(1, 0, 2).reshape(axis.size, -1))
        integrals = (primitives(axis, pieces.upper) - primitives(axis, pieces.lower)) @ modes
        truths = (pieces.margins > 0).reshape(len(own), len(integrals)).T
        following: dict[Logic, Array] = {}
        for truth in np.unique(truths, axis=0):
            matrix = integrals[(truths == truth).all(axis=1)].sum(axis=0).reshape(len(core), -1)
            known = dict(zip(own, truth.tolist(), strict=True))
            for logic, row in states.items():
                if (rest := logic.given(known)) != FALSE:
                    following[rest] = following.get(rest, 0.0) + row @ matrix
        if len(following) > _MOST_STATES:
            return None
        states = following
    return Estimate(float(states[TRUE][0]) if states else 0.0, unseen)
