"""The sections and keys of a problem file."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from coordflow.cli import backward, data_sections
from coordflow.cli import values as v
from coordflow.cli.suggestions import unknown
from coordflow.equations import PDE, Advection, AllenCahn, FokkerPlanck
from coordflow.equations.standard import CALCULI
from coordflow.fields.expressions import Live
from coordflow.fields.parser import named_parameters
from coordflow.solvers import SCHEMES, FixedFrameSolver, PerStepSolver, ThresholdSolver
from coordflow.solvers.charts import FRAMES


class Variant(NamedTuple):
    """What a section's ``type`` selects: a class, and the keys that are its arguments."""

    build: Any
    keys: dict[str, v.Reader]
    #: The keys of an equation that it can do without.
    optional: tuple[str, ...] = ()


def _fokker_planck(drift: Any, parameters: v.Parameters, **given: Any) -> FokkerPlanck:
    if "diffusion" not in given:
        return FokkerPlanck.from_sde(drift, **given, parameters=parameters)
    if "noise" in given:
        raise ValueError("give diffusion or noise, not both")
    if "calculus" in given:
        raise ValueError("calculus goes with noise, not with diffusion")
    return FokkerPlanck(drift, **given, parameters=parameters)


_STEPPING = {
    "tol": v.number,
    "dt": v.number,
    "scheme": v.choice("scheme", SCHEMES),
    "max_rank": v.integer,
}
_THRESHOLDS = {
    "rank_threshold": v.threshold,
    "rank_increment": v.number,
    "time_threshold": v.threshold,
    "time_increment": v.number,
    "watch": v.choice("rank to watch", ("solution", "rhs", "max")),
}
EQUATIONS = {
    "advection": Variant(Advection, {"velocity": v.vector_field}),
    "fokker-planck": Variant(
        _fokker_planck,
        {
            "drift": v.vector_field,
            "diffusion": v.each(v.coefficient, 2),
            "noise": v.each(v.coefficient, 2),
            "calculus": v.choice("calculus", CALCULI),
        },
        ("diffusion", "noise", "calculus"),
    ),
    "allen-cahn": Variant(AllenCahn, {"alpha": v.coefficient}),
    "pde": Variant(lambda rhs, parameters: PDE(rhs, parameters=parameters), {"rhs": v.text}),
}
SOLVERS = {
    "per-step": Variant(PerStepSolver, _STEPPING | {"frame": v.choice("frame", FRAMES)}),
    "threshold": Variant(ThresholdSolver, _STEPPING | _THRESHOLDS),
    "fixed-frame": Variant(FixedFrameSolver, _STEPPING),
}
_VARIANTS = {"equation": EQUATIONS, "solver": SOLVERS}
_SECTIONS: dict[str, dict[str, v.Reader]] = {
    "box": {
        "bounds": v.each(v.number, 2),
        "shape": v.each(v.integer),
        "periodic": v.each(v.flag),
        "names": v.listed(v.text),
        "walls": v.walls,
        "coordinates": v.by_axis(v.text, '{x = "r*cos(a)", y = "r*sin(a)"}'),
    },
    "initial": {
        "expression": v.coefficient,
        "point": v.each(v.number),
        "mean": v.each(v.number),
        "covariance": v.each(v.number, 2),
    },
    "time": {
        "t_start": v.number,
        "t_end": v.number,
        "save_at": v.each(v.number),
        "save_every": v.positive,
    },
    "compute": {
        "stationary": v.flag,
        "decay_rates": v.count,
        "mean_exit_time": v.flag,
        "probabilities": v.listed(v.text),
        "quantiles": v.by_axis(v.listed(v.level), "{x1 = [0.05, 0.95]}"),
    },
    **{name: keys for name, (keys, _) in backward.SECTIONS.items()},
    **data_sections.SECTIONS,
    **{
        name: {"type": v.choice(name, variants)}
        | {key: read for variant in variants.values() for key, read in variant.keys.items()}
        for name, variants in _VARIANTS.items()
    },
}


def _unknown_key(what: str, key: str, valid: list[str]) -> ValueError:
    for section, keys in _SECTIONS.items():
        if key in keys and key not in ("type", "at", "target", "time", "decimal", "columns"):
            return ValueError(f"{key} belongs under [{section}]")
    if key == "title":
        return ValueError("title belongs at the top, before any section")
    return ValueError(unknown(what, key, valid))


def _parameters(given: Mapping[str, Any], overrides: Mapping[str, str]) -> dict[str, float]:
    """The named numbers. Each may use those above it."""
    if strangers := [name for name in overrides if name not in given]:
        raise ValueError(f"--set: {unknown('parameter', strangers[0], given)}")
    parameters: dict[str, float] = {}
    for name, value in {**given, **overrides}.items():
        with v.located(f"--set {name}" if name in overrides else f"[parameters] {name}"):
            words = re.findall(r"[^\W\d]\w*", value) if isinstance(value, str) else []
            if later := [word for word in words if word in given and word not in parameters]:
                raise ValueError(f"a parameter may use only those above it, and not {later[0]}")
            parameters |= named_parameters({name: v.number(value, parameters)})
    return parameters


def _section(name: str, table: Mapping[str, Any], parameters: v.Parameters) -> dict[str, Any]:
    readers, result = _SECTIONS[name], {}
    for key, value in table.items():
        if key not in readers:
            raise ValueError(f"[{name}]: {_unknown_key('key', key, list(readers))}")
        with v.located(f"[{name}] {key}"):
            result[key] = readers[key](value, parameters)
    if name == "solver":
        result.setdefault("type", "per-step")
    if name in _VARIANTS:
        variants = _VARIANTS[name]
        if "type" not in result:
            raise ValueError(f"[{name}] needs a type. Choose from: {', '.join(variants)}.")
        for key in result:
            if key != "type" and key not in variants[result["type"]].keys:
                owner = next(kind for kind in variants if key in variants[kind].keys)
                raise ValueError(f"[{name}] {key} goes with type {owner!r}, not {result['type']!r}")
    return result


def checked(
    data: Mapping[str, Any], overrides: Mapping[str, str], varying: Collection[str] = ()
) -> dict[str, dict[str, Any]]:
    """The sections with every value in its plain form. ``[solver]`` is always among them.

    In the equation and in what describes the data, formulas in `varying` parameters stay formulas.
    """
    for name, table in data.items():
        if name == "title":
            with v.located("title"):
                v.text(table, {})
        elif name not in ("parameters", *_SECTIONS):
            valid = ["title", "parameters", *_SECTIONS]
            if isinstance(table, dict) and name not in ("walls", "quantiles", "coordinates"):
                raise ValueError(unknown("section", name, valid[1:]))
            raise _unknown_key("key", name, valid)
        elif not isinstance(table, dict):
            raise ValueError(f"{name} must be a section, under one line [{name}]")
    parameters = _parameters(data.get("parameters", {}), overrides)
    live = {name: Live(x) if name in varying else x for name, x in parameters.items()}
    given = {"solver": {}, **data}
    sections = {
        name: _section(
            name, given[name], live if name in ("equation", *data_sections.KINDS) else parameters
        )
        for name in _SECTIONS
        if name in given
    }
    return {"parameters": parameters, **sections}
