"""What ``coordflow run`` is to do, from the catalogue or from a problem file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coordflow import problems
from coordflow.backward import StartFunction
from coordflow.cli import backward, questions, schema
from coordflow.cli.decoding import read_toml
from coordflow.cli.values import located, number, vector_field
from coordflow.equations import Equation
from coordflow.errors import limits
from coordflow.fields import FTTField, Grid, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import physical_grid
from coordflow.fields.parser import bind, parse
from coordflow.fields.walls import Wall
from coordflow.ridge import RidgeTensor
from coordflow.ridge.gaussians import checked_covariance
from coordflow.ridge.points import point
from coordflow.solvers import CoordinateAdaptiveSolver, PerStepSolver

Sections = dict[str, dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Job:
    """A solve. Without a `solver` it is only what is `wanted`, or without a `pde` a reduction."""

    name: str
    title: str
    #: Everything that the result depends on. To resume, only the times after the start may change.
    definition: Sections
    initial: Callable[[], FTTField | RidgeTensor]
    tol: float
    #: The section ``[compute]``.
    wanted: Mapping[str, Any]
    pde: Equation | None = None
    solver: CoordinateAdaptiveSolver | None = None
    #: For a backward question: what answers it from the start, and the points to report.
    function: Callable[[FTTField | RidgeTensor], StartFunction] | None = None
    points: Sequence[Any] = ()
    t_start: float = 0.0
    t_end: float = 0.0
    save_at: Sequence[float] | None = None
    save_every: float | None = None
    #: The error of a final state, where the answer is known.
    error: Callable[[RidgeTensor], float] | None = None


class Request(NamedTuple):
    """What the command line changes in a problem."""

    tol: float | None
    #: Parameters, as they were typed.
    overrides: Mapping[str, str]
    #: Keys of ``[compute]`` that take the place of the problem's own run.
    instead: Mapping[str, Any]
    #: Keys of ``[time]``.
    times: Mapping[str, float]


def _from_catalogue(name: str, request: Request) -> Job:
    tol, overrides, instead, times = request
    parameters: dict[str, float] = {}
    for key, text in overrides.items():
        with located(f"--set {key}"):
            value = number(text, {})
        parameters[key] = int(value) if value.is_integer() else value
    problem, tol = problems.get(name, **parameters), DEFAULT_TOL if tol is None else tol
    pde = None if problem.model is None else problem.pde
    if (instead or times) and pde is None:
        raise ValueError(f"{problem.name} is only a function: it has no equation.")
    if (end := times.get("t_end", problem.t_end)) < 0:
        raise ValueError(f"--t-end {end:g} lies before the start, t = 0")
    return Job(
        name=problem.name,
        title=problem.summary,
        definition={
            "catalogue": {"name": problem.name},
            "parameters": parameters,
            "solver": {"tol": tol},
            **({"time": dict(times)} if times else {}),
        },
        initial=partial(problem.initial, tol),
        tol=tol,
        wanted=instead,
        pde=pde,
        solver=None if instead or pde is None else PerStepSolver(pde, tol=tol),
        t_end=end,
        save_every=times.get("save_every"),
        error=partial(problem.error, t=end) if problem.has_exact and not instead else None,
    )


def _require(sections: Sections, name: str, *keys: str) -> dict[str, Any]:
    if name not in sections:
        raise ValueError(f"the section [{name}] is missing")
    if missing := [key for key in keys if key not in sections[name]]:
        raise ValueError(f"[{name}] needs {' and '.join(missing)}")
    return sections[name]


def _normal_density(centre: Any, covariance: Any) -> str:
    """A Gaussian as an expression."""
    mean = np.atleast_1d(centre).tolist()
    factor = np.linalg.cholesky(checked_covariance(covariance, len(mean)))
    rows = [
        " + ".join(f"{a!r}*(x{k + 1} - {mean[k]!r})" for k, a in enumerate(row[: i + 1]) if a)
        for i, row in enumerate(np.linalg.inv(factor).tolist())
    ]
    height = -float(np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum())
    return f"exp({height!r}{''.join(f' - ({row})^2/2' for row in rows)})"


def _walls(given: Any) -> Any:
    if isinstance(given, list):
        return [*map(_walls, given)]
    return Wall(**given) if isinstance(given, dict) else given


def _grid(sections: Sections) -> Grid:
    box = _require(sections, "box", "bounds", "shape")
    # Solvers hold about three square matrices of an axis's size. They would find out only after
    # the start has been sampled, and blame the tolerance or the frame.
    most, points = math.isqrt(limits.memory // (3 * 8)), np.ravel(box["shape"]).tolist()
    if max(points, default=0) > most:
        raise ValueError(
            f"[box] shape: {max(points)} points on one axis are too many. The matrices of an axis "
            f"fit the memory limit up to {most} points, and a few hundred are usually enough."
        )
    with located("[box]"):
        walls = box.get("walls")
        walls = (
            {axis: _walls(given) for axis, given in walls.items()}
            if isinstance(walls, dict)
            else walls
        )
        given: dict[str, Any] = box | {"walls": walls}
        return Grid(**given)


def initial_of(sections: Sections, tol: float) -> tuple[Callable[[], FTTField | RidgeTensor], Grid]:
    """The maker of the initial condition, which may be slow, and its grid."""
    initial, parameters = _require(sections, "initial"), sections["parameters"]
    if not initial or (initial.keys() & {"expression", "point"} and len(initial) > 1):
        raise ValueError(
            "[initial] needs either an expression, or a mean and a covariance, or a point"
        )
    if "point" in initial:
        grid = _grid(sections)
        with located("[initial] point"):
            start = point(initial["point"], grid)
        return lambda: start, grid
    if "expression" in initial:
        grid, text, place = _grid(sections), str(initial["expression"]), "[initial] expression"
    else:
        _require(sections, "initial", "mean", "covariance")
        box, place = sections.get("box", {}), "[initial]"
        with located(place):
            gaussian = RidgeTensor.gaussian(**initial)
        if not (box.get("walls") or box.get("coordinates")):
            if box.keys() - {"names"}:
                raise ValueError(
                    "without walls, a Gaussian from a mean and a covariance fits its own box: "
                    "drop [box], or keep only its names"
                )
            if box:
                with located("[box]"):
                    grid = Grid(gaussian.grid.axes, names=box["names"])
                field = FTTField(gaussian.field.cores, grid)
                gaussian = RidgeTensor(field, gaussian.gamma, gaussian.shift)
            return lambda: gaussian, gaussian.grid
        grid, text = _grid(sections), _normal_density(initial["mean"], initial["covariance"])
        if gaussian.ndim != grid.ndim:
            raise ValueError(f"[initial] mean has {gaussian.ndim} entries, for {grid.ndim} axes")
    with located(place):
        node = parse(text, parameters)
        bind(node, grid) if grid.coordinates is None else grid.coordinates.read(node)

    def sampled() -> FTTField:
        with located(place):
            return FTTField.from_expression(text, grid, tol, parameters=parameters)

    return sampled, grid


def _require_fit(value: Any, grid: Grid, parameters: Mapping[str, float], square: bool) -> None:
    """An equation would meet the axes only at its first step."""
    if isinstance(value, str):
        bind(parse(value, parameters, equation=True), grid)
    elif isinstance(value, list):
        if len(value) != grid.ndim:
            raise ValueError(f"a list has {len(value)} entries, but there are {grid.ndim} axes")
        for row in value:
            for item in row if isinstance(row, list) and not square else [row]:
                _require_fit(item, grid, parameters, square)


def equation_of(sections: Sections, grid: Grid) -> Equation:
    grid = grid if grid.coordinates is None else physical_grid(grid.coordinates)
    kind, parameters = _require(sections, "equation")["type"], sections["parameters"]
    variant = schema.EQUATIONS[kind]
    section = _require(
        sections, "equation", *(k for k in variant.keys if k not in variant.optional)
    )
    given = {key: value for key, value in section.items() if key != "type"}
    if kind == "fokker-planck" and not {"diffusion", "noise"} & given.keys():
        raise ValueError("[equation] needs diffusion, or the noise of an SDE")
    for key in [key for key in given if key != "calculus"]:
        with located(f"[equation] {key}"):
            alone = variant.keys[key] is vector_field and not isinstance(given[key], list)
            _require_fit([given[key]] if alone else given[key], grid, parameters, key != "noise")
    with located("[equation]"):
        return variant.build(**given, parameters=parameters)


def _solver(sections: Sections, pde: Equation) -> CoordinateAdaptiveSolver:
    options = dict(sections["solver"])
    with located("[solver]"):
        return schema.SOLVERS[options.pop("type")].build(pde, **options)


def _retime(sections: Sections, flags: Mapping[str, float]) -> None:
    """Apply ``--t-end`` and ``--save-every``. An earlier end drops the later times to save."""
    times = sections["time"] = {**sections.get("time", {}), **flags}
    if "t_end" in flags:
        end, start = flags["t_end"], times.get("t_start", 0.0)
        if end < start:
            raise ValueError(f"--t-end {end:g} lies before the start, t = {start:g}")
        if "save_at" in times:
            times["save_at"] = [t for t in np.ravel(times["save_at"]).tolist() if t <= end]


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


def _backward(sections: Sections, name: str, grid: Grid, tol: float | None) -> dict[str, Any]:
    """The parts of a job that has the section `name` in place of a run in time."""
    keys, needed = backward.SECTIONS[name]
    section, pde = _require(sections, name, *list(keys)[:needed]), equation_of(sections, grid)
    options: dict[str, Any] = {"max_rank": sections["solver"].get("max_rank")}
    options |= {"tol": tol} if tol else {}
    if idle := sorted(sections["solver"].keys() - {"type", "tol", "max_rank"}):
        raise ValueError(f"[solver] {idle[0]} has no effect on [{name}]")
    if name == "expected":
        times = _times(sections)
        if not section.keys() & {"payoff", "running"}:
            raise ValueError("[expected] needs a payoff, or a running cost")
        if times.keys() & {"save_at", "save_every"}:
            raise ValueError("[expected] gives one function, at t_start: it saves no other times")
        options |= times
    elif "time" in sections:
        raise ValueError(f"[{name}] takes the place of [time]: drop one of them")
    with located(f"[{name}] at"):
        # Like all questions, they are no part of the result's definition.
        places = backward.points(section.pop("at"), grid.ndim) if "at" in section else []
    return {
        "pde": pde,
        "function": partial(backward.solved, name, section, pde, **options),
        "points": places,
    }


def _from_file(path: Path, request: Request) -> Job:
    tol, overrides, instead, flags = request
    data = read_toml(path)
    sections = schema.checked(data, overrides)
    options = sections["solver"]
    asked = tol or options.get("tol")
    with located("[solver]"):
        tol = options["tol"] = checks.tolerance(tol or options.get("tol", DEFAULT_TOL), zero=False)
    initial, grid = initial_of(sections, tol)
    if both := [name for name in grid.names if name in sections["parameters"]]:
        raise ValueError(f"{both[0]!r} is both a parameter and an axis: rename one of them")
    # Questions do not change a result, so they are no part of its definition.
    wanted = {key: value for key, value in sections.pop("compute", {}).items() if value}
    questions.require_answerable(wanted, grid, sections["parameters"])
    if instead:
        sections.pop("time", None)
        kept = questions.OF_DENSITY if "stationary" in instead else ()
        wanted = {**{key: wanted[key] for key in kept if key in wanted}, **instead}
    elif flags:
        if "time" not in sections and "t_end" in flags:
            wanted.pop("stationary", None)
        elif "time" not in sections:
            raise ValueError("--save-every needs a run in time: there is no [time], and no --t-end")
        _retime(sections, flags)
    title = " ".join(data.get("title", "").split())

    def start() -> FTTField | RidgeTensor:
        with located(path):
            return initial()

    job = partial(Job, name=path.stem, title=title, definition=sections, initial=start, tol=tol)
    names = [name for name in backward.SECTIONS if name in sections]
    if names and not instead:
        if len(names) > 1 or wanted:
            other = f"[{names[1]}]" if len(names) > 1 else "[compute]"
            raise ValueError(
                f"a file asks one question, so [{names[0]}] cannot stand beside {other}"
            )
        return job(wanted=wanted, **_backward(sections, names[0], grid, asked))
    direct = wanted.keys() & questions.OF_EQUATION
    plain = options == {"type": "per-step", "tol": tol}
    if plain and not (direct or {"equation", "time"} & sections.keys()):
        return job(wanted=wanted)
    _require(sections, "equation")
    if "time" in sections or not direct:
        if "stationary" in wanted:
            raise ValueError(
                "[compute] stationary takes the place of [time]: drop one of them. "
                "`coordflow stationary` also works on a file that has [time]."
            )
        times, pde = _times(sections), equation_of(sections, grid)
        return job(wanted=wanted, pde=pde, solver=_solver(sections, pde), **times)
    if "stationary" not in wanted and (idle := sorted(wanted.keys() & questions.OF_DENSITY)):
        raise ValueError(f"[compute] {idle[0]} needs a density: add [time], or stationary = true")
    return job(wanted=wanted, pde=equation_of(sections, grid))


def job_for(problem: str, request: Request) -> Job:
    """The job for a name in the catalogue or for a problem file."""
    if request.tol is not None:
        checks.tolerance(request.tol, zero=False)
    job = _found(problem, request)
    if "stationary" not in job.wanted:
        return job
    return replace(job, definition=job.definition | {"compute": {"stationary": True}})


def _found(problem: str, request: Request) -> Job:
    path = Path(problem).expanduser()
    if problem in problems.names() or not (path.is_file() or re.search(r"[./\\]", problem)):
        try:
            return _from_catalogue(problem, request)
        except (TypeError, ValueError) as error:
            if Path(f"{problem}.toml").is_file():
                message = f"{str(error).rstrip('.')}. For the file, write {problem}.toml."
                raise ValueError(message.replace("?. ", "? ")) from error
            raise
    with located(problem):
        return _from_file(path, request)
