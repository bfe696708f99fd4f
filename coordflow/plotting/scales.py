"""Linear and logarithmic scales, and the noise at which a logarithmic one ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm

from coordflow.kernels.linalg import Array
from coordflow.plotting.subjects import Subject, states
from coordflow.reduction import Reduction
from coordflow.solvers import Solution

# A dip below zero by this share of the peak is a change of sign, and a smaller one is noise.
_SIGNED = 0.02
# Noise swings both ways, but its crests can be several times as high as its troughs are deep.
_CRESTS = 5.0
# Slices and marginals in a rotated frame are no more accurate than the first of these.
_LEAST_NOISE, _MOST_NOISE = 1e-9, 1e-2


def relative_noise(obj: Subject) -> float:
    """The share of its peak by which the function may be wrong, as far as `obj` tells."""
    u = states(obj)[-1].unbent
    # What a grid cuts off rings between its nodes, but it is drawn at the nodes.
    sizes = [profile.tail for profile in u.field.profiles if profile.face < 1e-3]
    if isinstance(obj, Solution) and len(obj.history):
        sizes += [obj.error_estimate, obj.history.discarded.max(), obj.history.face.max()]
    elif isinstance(obj, Reduction):
        sizes.append(obj.error)
    sizes.append(u.field.solved_to / 10 * (u is not states(obj)[-1]))
    if u.source is not None:
        sizes.append(u.source.tol)
    return min(float(np.nanmax([_LEAST_NOISE, *sizes])), _MOST_NOISE)


def noise_floor(values: Array, known: float) -> float:
    """The size below which `values` mean nothing: a `known` error, or what their dips show."""
    low, high = float(values.min()), float(values.max())
    if -low > max(_SIGNED * high, _CRESTS * known):
        raise ValueError(
            f"a logarithmic scale cannot show negative values, and these go from {low:.3g} "
            f"to {high:.3g}"
        )
    return max(known, -_CRESTS * low) or _LEAST_NOISE


def log_limits(values: Sequence[Array], floors: Sequence[float]) -> tuple[float, float]:
    """The range, of a decade at least, that holds every value above its own floor."""
    low = min(max(floor, float(part.min())) for part, floor in zip(values, floors, strict=True))
    return low, max(10 * low, *(float(part.max()) for part in values))


def colour_scale(
    low: float, high: float, style: Mapping[str, Any], log: bool = False
) -> dict[str, Any]:
    """`style`, completed with a scale for values in this range.

    A linear scale shows zero as white. A logarithmic one shows what is left out as grey.
    """
    if log:
        rest = dict(style)
        norm = LogNorm(rest.pop("vmin", low), rest.pop("vmax", high))
        if "norm" in rest:
            return rest
        return {"cmap": colormaps["viridis"].with_extremes(bad="0.88"), "norm": norm, **rest}
    size = max(high, -low) or 1.0
    signed = low < -_SIGNED * size
    limits = {} if "norm" in style else {"vmin": -size if signed else 0.0, "vmax": size}
    return {"cmap": "RdBu" if signed else "Blues", **limits, **style}


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, **options: Any) -> None:
    """A bar beside `ax`. As an inset it stays as tall as the picture, whatever the aspect."""
    bar = ax.inset_axes((1.03, 0.0, 0.045, 1.0))
    ax.figure.colorbar(colours, cax=bar, label=label, **options)
