"""Put the start into the frame in which a step costs least.

A step costs the operator's rank times the third power of the solution's. The operator's is low in
the axes that its coefficients act along, if those that it couples are neighbours.
"""

from __future__ import annotations

import numpy as np

from coordflow.adapt.frame.motion import is_gaussian
from coordflow.discretize import quadratic, waves
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.equations.structure.axes import Footprint, own_axes
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.kernels.linalg import length
from coordflow.kernels.sparsity import cleaned_product
from coordflow.ridge import gaussians
from coordflow.ridge.curvature import nearest_columns, nearest_order
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import mixed_axes
from coordflow.ridge.shears import apply_shears
from coordflow.ridge.statistics import moments

# Another frame, or another order, must bring the operator's rank below this share.
_WORTHWHILE = 0.8
# A nonlinear coupling soon gives a solution about this rank, so a start's counts only above it.
# In axes that cut across the nonlinearity it is the second.
_USUAL_RANK, _RANK_ACROSS = 12, 32
# On the way to another frame, the start may have this many times the rank that it may end with.
_ON_THE_WAY = 2


def is_cheap(form: Form, frame: Frame, periodic: bool) -> bool:
    """Whether the operator has a low rank in this frame. Some axis may be `periodic`."""
    fits = not periodic and waves.split(form, len(frame.gamma)) is not None
    return fits or Footprint(form, frame).few


def _best_axes(form: Form, frame: Frame) -> tuple[Frame, float, int] | None:
    """The operator's frame, if it is worthwhile, and the rank that a solution may have there for
    each unit of it here. Also the rank that a solution soon has here.
    """
    d, now = len(frame.gamma), Footprint(form, frame)
    if d == 1 or not now.curved.any() or (quadratic.fits(form, d) and mixed_axes(frame.gamma)):
        return None
    gamma = (own_axes(form, d) or Frame.identity(d)).gamma
    # Of equal orders, the one nearest to the start's is the cheapest to reach.
    gamma = gamma[:, nearest_columns(frame.inverse.gamma @ gamma)]
    there = Footprint(form, Frame.of(gamma))
    order = there.best_order()
    if not there.rank(order) < _WORTHWHILE * there.rank():
        order = np.arange(d)
    if not (there.few and there.rank(order) < _WORTHWHILE * now.rank()):
        return None
    ratio = max(now.rank() / there.rank(order), 1.0) ** (1 / 3)
    return Frame.of(gamma[:, order], frame.shift), ratio, _USUAL_RANK if now.few else _RANK_ACROSS


def _standard(field: FTTField, frame: Frame, white: Frame, error: float) -> tuple[FTTField, Frame]:
    """A Gaussian field in a frame in which it is `white`."""
    mass, d = np.array([field.integrate() * 2 ** (frame.log_volume - white.log_volume)]), field.ndim
    standard, unit = gaussians.mixture(mass, np.zeros((1, d)), [np.eye(d)], error)
    return standard, white @ unit


def _straightened(
    field: FTTField, frame: Frame, other: Frame, error: float
) -> tuple[FTTField, Frame]:
    """A Gaussian has rank 1 in many frames. Give it in the one that is triangular to `other`, from
    which few shears lead there, and none if the axes are independent.
    """
    step, (mean, covariance), d = other.towards(frame), moments(field), field.ndim
    factor = np.linalg.cholesky(step.gamma @ covariance @ step.gamma.T)
    scales = factor.diagonal()
    slopes = np.linalg.inv(factor) * scales
    slopes[np.abs(slopes) < error / d] = 0.0
    own = other @ Frame.of(scales[:, None] * np.tril(np.linalg.inv(slopes)), step(mean))
    return _standard(field, frame, own, error)


def diagonalised(form: Form, field: FTTField, frame: Frame, error: float) -> tuple[FTTField, Frame]:
    """A Gaussian has rank 1 in many frames. Give it in the one in which the diffusion has no mixed
    derivatives, if no other coefficient cares. Any other field stays as it is.
    """
    if not (quadratic.fits(form, field.ndim) and is_gaussian(field, error)):
        return field, frame
    mean, covariance = moments(field)
    white = frame @ Frame.of(np.diag(covariance.diagonal() ** 0.5), mean)
    inverse = white.inverse.gamma
    diffusion = inverse @ Coefficients(form, white.shift[None]).diffusion()[0] @ inverse.T
    if not length(np.triu(diffusion, 1)) > error * length(diffusion):
        return field, frame
    return _standard(
        field, frame, white @ Frame.of(nearest_order(np.linalg.eigh(diffusion)[1])), error
    )


def aligned(
    form: Form, field: FTTField, frame: Frame, tol: float, error: float
) -> tuple[FTTField, Frame] | None:
    """The field, to a relative `error`, in a frame that makes a step cheaper, if there is one.

    All axes must be free to mix. The field's own ranks count at `tol`.
    """
    if (found := _best_axes(form, frame)) is None:
        return None
    other, ratio, usual = found
    if is_gaussian(field, error):
        field, frame = _straightened(field, frame, other, error / 2)
    step = Frame.of(cleaned_product(frame.inverse.gamma, other.gamma), frame.inverse(other.shift))
    most = max(*field.schmidt.ranks(tol), usual) * ratio
    try:
        cap = int(_ON_THE_WAY * max(most, *field.ranks))
        moved = apply_shears(field, step, error, cap).round(error)
    except CoordflowError:
        return None
    return (moved, other) if max(moved.schmidt.ranks(tol)) <= most else None
