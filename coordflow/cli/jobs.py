"""What ``coordflow run`` is to do, from the catalogue or from a problem file."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from coordflow import problems
from coordflow.cli import schema
from coordflow.cli.decoding import read_toml
from coordflow.cli.values import located, number, vector_field
from coordflow.fields import FTTField, Grid, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.parser import parse, require_axes
from coordflow.ridge import RidgeTensor
from coordflow.solvers import CoordinateAdaptiveSolver, PerStepSolver

Sections = dict[str, dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Job:
    """A solve, or without a `solver` the reduction of a function's rank."""

    name: str
    title: str
    #: Everything that the result depends on. A run may be resumed only if it is unchanged.
    definition: Sections
    initial: Callable[[], FTTField | RidgeTensor]
    tol: float
    solver: CoordinateAdaptiveSolver | None = None
    t_start: float = 0.0
    t_end: float = 0.0
    save_at: Sequence[float] | None = None
    #: The error of a final state, where the answer is known.
    error: Callable[[RidgeTensor], float] | None = None


def _from_catalogue(name: str, tol: float | None, overrides: Mapping[str, str]) -> Job:
    parameters: dict[str, float] = {}
    for key, text in overrides.items():
        with located(f"--set {key}"):
            value = number(text, {})
        parameters[key] = int(value) if value.is_integer() else value
    problem, tol = problems.get(name, **parameters), DEFAULT_TOL if tol is None else tol
    return Job(
        name=problem.name,
        title=problem.summary,
        definition={
            "catalogue": {"name": problem.name},
            "parameters": parameters,
            "solver": {"tol": tol},
        },
        initial=partial(problem.initial, tol),
        tol=tol,
        solver=None if problem.model is None else PerStepSolver(problem.pde, tol=tol),
        t_end=problem.t_end,
        error=problem.error if problem.has_exact else None,
    )


def _require(sections: Sections, name: str, *keys: str) -> dict[str, Any]:
    if name not in sections:
        raise ValueError(f"the section [{name}] is missing")
    if missing := [key for key in keys if key not in sections[name]]:
        raise ValueError(f"[{name}] needs {' and '.join(missing)}")
    return sections[name]


def _initial(sections: Sections, tol: float) -> tuple[Callable[[], FTTField | RidgeTensor], int]:
    """The maker of the initial condition, which may be slow, and the number of axes."""
    initial, parameters = _require(sections, "initial"), sections["parameters"]
    if not initial or ("expression" in initial and len(initial) > 1):
        raise ValueError("[initial] needs either an expression, or a mean and a covariance")
    if "expression" not in initial:
        _require(sections, "initial", "mean", "covariance")
        if "box" in sections:
            raise ValueError("a Gaussian from a mean and a covariance fits its own box: drop [box]")
        with located("[initial]"):
            gaussian = RidgeTensor.gaussian(**initial)
        return lambda: gaussian, gaussian.ndim
    box, text = _require(sections, "box", "bounds", "shape"), str(initial["expression"])
    with located("[box]"):
        grid = Grid(**box)
    with located("[initial] expression"):
        require_axes(parse(text, parameters), grid.ndim)

    def field() -> FTTField:
        with located("[initial] expression"):
            return FTTField.from_expression(text, grid, tol, parameters=parameters)

    return field, grid.ndim


def _require_fit(value: Any, ndim: int, parameters: Mapping[str, float]) -> None:
    """An equation would learn the number of axes only at its first step."""
    if isinstance(value, str):
        require_axes(parse(value, parameters, equation=True), ndim)
    elif isinstance(value, list):
        if len(value) != ndim:
            raise ValueError(f"a list has {len(value)} entries, but there are {ndim} axes")
        for item in value:
            _require_fit(item, ndim, parameters)


def _solver(sections: Sections, ndim: int) -> CoordinateAdaptiveSolver:
    variant, parameters = schema.EQUATIONS[sections["equation"]["type"]], sections["parameters"]
    given = _require(sections, "equation", *variant.keys)
    for key, read in variant.keys.items():
        value = given[key]
        with located(f"[equation] {key}"):
            alone = read is vector_field and not isinstance(value, list)
            _require_fit([value] if alone else value, ndim, parameters)
    with located("[equation]"):
        pde = variant.build(**{key: given[key] for key in variant.keys}, parameters=parameters)
    options = dict(sections["solver"])
    with located("[solver]"):
        return schema.SOLVERS[options.pop("type")].build(pde, **options)


def _times(sections: Sections) -> dict[str, Any]:
    times = sections["time"] = {"t_start": 0.0, **_require(sections, "time", "t_end")}
    start, end, saved = times["t_start"], times["t_end"], times.get("save_at", [])
    if end < start:
        raise ValueError(f"[time] t_end = {end:g} lies before t_start = {start:g}")
    slack = 1e-12 * max(abs(start), abs(end))
    for time in saved if isinstance(saved, list) else [saved]:
        if not start - slack <= time <= end + slack:
            raise ValueError(f"[time] save_at: {time:g} is not between {start:g} and {end:g}")
    return times


def _from_file(path: Path, tol: float | None, overrides: Mapping[str, str]) -> Job:
    data = read_toml(path)
    sections = schema.checked(data, overrides)
    options = sections["solver"]
    with located("[solver]"):
        tol = options["tol"] = checks.tolerance(tol or options.get("tol", DEFAULT_TOL), zero=False)
    initial, ndim = _initial(sections, tol)
    title = " ".join(data.get("title", "").split())

    def start() -> FTTField | RidgeTensor:
        with located(path):
            return initial()

    job = partial(Job, name=path.stem, title=title, definition=sections, initial=start, tol=tol)
    if not {"equation", "time"} & sections.keys() and options == {"type": "per-step", "tol": tol}:
        return job()
    _require(sections, "equation")
    times = _times(sections)
    return job(solver=_solver(sections, ndim), **times)


def job_for(problem: str, tol: float | None, overrides: Mapping[str, str]) -> Job:
    """The job for a name in the catalogue or for a problem file, with `tol` if that is given."""
    if tol is not None:
        checks.tolerance(tol, zero=False)
    path = Path(problem).expanduser()
    if problem in problems.names() or not (path.is_file() or re.search(r"[./\\]", problem)):
        try:
            return _from_catalogue(problem, tol, overrides)
        except ValueError as error:
            if Path(f"{problem}.toml").is_file():
                raise ValueError(f"{error} For the file, write {problem}.toml.") from error
            raise
    with located(problem):
        return _from_file(path, tol, overrides)
