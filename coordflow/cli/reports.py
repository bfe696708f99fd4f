"""The facts about a result, as JSON and as text."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

from coordflow.backward import Committor, StartFunction
from coordflow.fields.display import brief
from coordflow.fields.grid import absorbing_faces, given_names
from coordflow.inference import Assimilation, Fit
from coordflow.reduction import Reduction
from coordflow.ridge.curved import CurvedTensor
from coordflow.solvers import Solution
from coordflow.storage.exports import state_of
from coordflow.storage.files import Saveable, kind_of

Report = dict[str, Any]


def _of_function(function: StartFunction) -> Report:
    report: Report = {"ranks": list(function.ranks), "shape": list(function.fine.field.shape)}
    if names := given_names(function.physical_grid):
        report["names"] = list(names)
    if isinstance(function, Committor) and not isinstance(found := function.outcome(), str):
        report["rate"] = float(found.rate)
    return report | {"error_estimate": function.error_estimate, "tol": function.tol}


def describe(obj: Saveable) -> Report:
    """What a result is, and the size of its function: for a solution, of the last state."""
    report: Report = {"kind": kind_of(obj)}
    if isinstance(obj, StartFunction):
        return report | _of_function(obj)
    if isinstance(obj, Fit):
        estimates = {
            name: {"value": x, "error": obj.errors[name]} for name, x in obj.values.items()
        }
        facts = {"log_likelihood": obj.log_likelihood, "converged": obj.converged}
        return report | {"estimates": estimates} | facts
    if isinstance(obj, Assimilation):
        report |= {"smoothed": obj.is_smoothed, "times": obj.times.tolist()}
        report |= {
            "log_likelihood": obj.log_likelihood,
            "last_mean": obj.states[-1].mean().tolist(),
        }
    if isinstance(obj, Solution | Reduction):
        report["stop_reason"] = str(obj.stop_reason)
        report["steps"] = max(len(obj.history) - 1, 0)
    if isinstance(obj, Solution):
        report["times"] = obj.times.tolist()
        report["t_end"] = report["times"][-1] if obj.run_state is None else obj.run_state.t_end
    if isinstance(obj, Reduction):
        report["added_error"] = obj.error
        if len(obj.history):
            report["initial_ranks"] = list(obj.history[0].ranks)
    u = state_of(obj)
    grid = u.unbent.grid
    report |= {"ranks": list(u.ranks), "shape": list(grid.shape)}
    if names := given_names(u.physical_grid):
        report["names"] = list(names)
    for k in (k for k, pair in enumerate(grid.walls) if any(pair)):
        pair = [
            str(wall or word or "open")
            for wall, word in zip(grid.axes[k].conditions, grid.walls[k])
        ]
        report.setdefault("walls", {})[grid.names[k]] = pair
    if isinstance(u, CurvedTensor):
        report["frame"] = str(u.chart)
    report |= {"norm": u.norm(), "mass": u.mass()}
    if hasattr(obj, "residual"):
        report["residual"] = obj.residual
    if isinstance(obj, Solution):
        for face, (axis, side) in absorbing_faces(grid).items():
            mass = float(obj.absorbed[-1][face])
            report.setdefault("absorbed", {}).setdefault(axis, {})[side] = mass
    return report | ({"warnings": list(obj.warnings)} if isinstance(obj, Solution) else {})


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(report: Any) -> str:
    """Strict JSON, in which NaN and inf are null."""
    return json.dumps(_finite(report), allow_nan=False)


def _lines(name: str, value: Any) -> list[tuple[str, str]]:
    if isinstance(value, Mapping) and name != "estimates":
        return [line for key, item in value.items() for line in _lines(f"{name}.{key}", item)]
    if name == "warnings":
        return [("warning", message) for message in value]
    if name == "probabilities" and isinstance(value, list):
        return [(f"P({p['region']})", f"{p['value']:.7g} +- {p['error']:.1e}") for p in value]
    if name == "estimates":
        return [(key, f"{x['value']:.6g} +- {x['error']:.2g}") for key, x in value.items()]
    if name == "values" and isinstance(value, list):
        return [(f"value{brief(row['point'], '.6g')}", f"{row['value']:.7g}") for row in value]
    if name == "quantiles" and isinstance(value, list):
        return [(f"quantile({q['axis']}, {q['level']})", f"{q['value']:.7g}") for q in value]
    if isinstance(value, list):
        flat = all(type(item) in (int, float) for item in value)
        return [(name, brief(value, ".6g") if flat else _clipped(json.dumps(value)))]
    return [(name, f"{value:.7g}" if isinstance(value, float) else str(value))]


def _clipped(text: str) -> str:
    return text if len(text) <= 160 else text[:157] + "..."


def as_text(report: Report) -> str:
    """Two aligned columns."""
    lines = [line for name, value in report.items() for line in _lines(name, value) if line[1]]
    width = max(len(name) for name, _ in lines)
    return "\n".join(f"{name:{width}}  {value}" for name, value in lines)
