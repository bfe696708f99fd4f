"""Choose how to integrate a density over a region: the most exact way that is within reach."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from coordflow.errors import CoordflowError, held_doubts
from coordflow.fields import FTTField
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.ridge.frame import Frame
from coordflow.ridge.probability import noise
from coordflow.ridge.probability.boxes import in_boxes, is_boxes
from coordflow.ridge.probability.lines import Estimate
from coordflow.ridge.probability.planes import in_plane
from coordflow.ridge.probability.regions import Region
from coordflow.ridge.probability.sums import by_sum, is_additive
from coordflow.ridge.projection import Projection
from coordflow.ridge.shears import apply_shears

# A marginal of up to three forms comes from its Fourier transform, to this share of its mass.
_MARGINAL_FORMS, _MARGINAL_ERROR = 3, 1e-11
# More take a change of frame, at the first of these accuracies that stays within this rank.
_SHEAR_TOLS, _SHEAR_RANK = (1e-9, 1e-6), 40
# On this many axes thrice that rank is cheap, and beats the transform of three forms.
_FEW_AXES = 4


def on_own_axes(density: FTTField, region: Region) -> tuple[FTTField, Region]:
    """Both without the axes that the region does not involve."""
    axes = region.axes() or [0]
    if len(axes) == density.ndim:
        return density, region
    return density.marginal(axes), region.seen(np.eye(density.ndim)[:, axes])


def _directly(density: FTTField, region: Region, tol: float) -> Estimate | None:
    if (exact := in_boxes(density, region)) is not None:
        return exact
    if density.ndim == 2:
        return in_plane(density, region, tol)
    return by_sum(density, region, min(tol, DEFAULT_TOL))


def _joints(density: FTTField, onto: Projection) -> Iterator[tuple[FTTField, float]]:
    """The joint density of some forms and its error, by each way that is within the limits."""
    count, few, own = len(onto.kept), density.ndim <= _FEW_AXES, Frame.of(onto.matrix)
    if count < _MARGINAL_FORMS or (count == _MARGINAL_FORMS and not few):
        with suppress(CoordflowError):
            yield onto.density(density, Frame.identity(density.ndim)), _MARGINAL_ERROR
        return
    for tol in _SHEAR_TOLS:
        with suppress(CoordflowError):
            turned = apply_shears(density, own.inverse, tol, _SHEAR_RANK * (3 if few else 1))
            yield turned.marginal(onto.kept) / own.volume, 2 * tol


def _projected(density: FTTField, region: Region, onto: Projection, tol: float) -> Estimate | None:
    """From the joint density of the region's linear forms, if that can be had."""
    identity, count = Frame.identity(density.ndim), len(onto.kept)
    if count == 2:
        onto = onto.whitened(density, identity)
    if np.array_equal(onto.matrix, identity.gamma):
        return None
    region = region.seen(onto.lift())
    if count > 2 and not (is_boxes(region) or is_additive(region)):
        return None
    # What a marginal warns of is in the noise of the density, and of the marginal itself.
    with held_doubts():
        joint, error = next(_joints(density, onto), (None, 0.0))
    if joint is None or (result := _directly(joint / joint.integrate(), region, tol)) is None:
        return None
    error += abs(joint.integrate() - 1) + sum(doubt.size for doubt in noise.of_grid(joint, ()))
    return Estimate(result.value, result.error + error)


def _attempts(density: FTTField, region: Region, tol: float) -> Iterator[Estimate | None]:
    onto = Projection.spanning(region.forms(), density.grid, whole_turns=True)
    # One form is cheaper than a plane. More are dearer than what needs no marginal.
    if len(onto.kept) == 1:
        yield _projected(density, region, onto, tol)
    yield _directly(density, region, tol)
    if len(onto.kept) > 1 and density.ndim > 2:
        yield _projected(density, region, onto, tol)


def by_quadrature(density: FTTField, region: Region, tol: float) -> Estimate | None:
    """The mass of a normalised density in a region, unless only sampling can find it."""
    density, region = on_own_axes(density, region)
    found = []
    for result in filter(None, _attempts(density, region, tol)):
        found.append(result)
        if result.error <= tol * result.value:
            break
    return min(found, key=lambda result: result.error, default=None)
