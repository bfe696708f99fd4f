"""The layouts of filtered tracks and of fits."""

from __future__ import annotations

import numpy as np

from coordflow.inference import Assimilation, Fit
from coordflow.inference.fits import Curve
from coordflow.storage import hdf5, tensors
from coordflow.storage.hdf5 import Entry

_CURVE_ARRAYS = "x", "y", "data", "spread"


def write_assimilation(group: Entry, run: Assimilation) -> None:
    hdf5.put_attributes(group, smoothed=int(run.is_smoothed))
    hdf5.put_list(group, "states", run.states, tensors.write_ridge)
    for name in ("times", "log_evidences", "observed"):
        hdf5.put_array(group, name, getattr(run, name))


def read_assimilation(group: Entry) -> Assimilation:
    states = tuple(hdf5.get_list(group, "states", tensors.read_ridge))
    hdf5.require(len({u.ndim for u in states}) == 1, group, "has no states, or unlike ones")
    times, logs = (hdf5.array(group, name, (len(states),)) for name in ("times", "log_evidences"))
    observed = hdf5.array(group, "observed", (len(states), states[0].ndim), finite=False)
    return Assimilation(times, states, logs, observed, bool(hdf5.attribute(group, "smoothed", int)))


def _write_curve(group: Entry, curve: Curve) -> None:
    hdf5.put_attributes(group, label=curve.label, axis=curve.axis, share=float(curve.share))
    for name in _CURVE_ARRAYS:
        hdf5.put_array(group, name, getattr(curve, name))


def _read_curve(group: Entry) -> Curve:
    x, y, data, spread = (hdf5.array(group, name, (None,), finite=False) for name in _CURVE_ARRAYS)
    label, axis = (hdf5.attribute(group, name, str) for name in ("label", "axis"))
    return Curve(label, axis, x, y, data, hdf5.attribute(group, "share", float), spread)


def write_fit(group: Entry, fit: Fit) -> None:
    hdf5.put_attributes(
        group,
        log_likelihood=fit.log_likelihood,
        converged=int(fit.converged),
        message=fit.message,
        evaluations=fit.evaluations,
    )
    hdf5.put_map(group, "values", fit.values, np.array([*fit.values.values()], float))
    hdf5.put_array(group, "covariance", fit.covariance)
    hdf5.put_list(group, "curves", fit.curves, _write_curve)


def read_fit(group: Entry) -> Fit:
    values = hdf5.get_map(group, "values", float)
    return Fit(
        values,
        hdf5.array(group, "covariance", (len(values),) * 2, finite=False),
        hdf5.attribute(group, "log_likelihood", float),
        bool(hdf5.attribute(group, "converged", int)),
        hdf5.attribute(group, "message", str),
        hdf5.attribute(group, "evaluations", int),
        tuple(hdf5.get_list(group, "curves", _read_curve)),
    )
