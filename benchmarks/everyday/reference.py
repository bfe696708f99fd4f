"""Dense references that two boxes and resolutions agree on, and the files that keep them."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.everyday.box import Box
from benchmarks.everyday.case import Case
from benchmarks.everyday.discrete import Budget, OverBudget
from benchmarks.everyday.exponential import Unstable
from benchmarks.everyday.marching import Plan, solve
from benchmarks.everyday.planning import plan_for
from coordflow.problems.arrays import Array, Function

#: The share of a case's ``tol`` by which the two solves may differ. The finer one is kept.
AGREEMENT = 1 / 3
#: About twenty seconds of one core, in the units of `Budget`.
WORK = 5e8
# The second solve has each face this share of the width further out, a finer spacing, and a
# higher limit on the drift.
_WIDER, _FINER, _FASTER = 0.06, 1.18, 1.3
# A state in 3D is compared at a sample of the nodes, as all of them take longer than a solve.
_MOST_COMPARED = 60_000


class NoReference(Exception):
    """The case has no reference within the allowed work."""


@dataclass(frozen=True, eq=False)
class Reference:
    """The solution at ``t_end`` on the nodes of `box`."""

    box: Box
    values: Array
    #: The coarser of the two solves, and the relative L² difference between them.
    plan: Plan
    disagreement: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.box.shape

    def error(self, state: Function) -> float:
        """The relative L² error of a function of (m, d) points."""
        points, exact = self.box.points(), self.values.ravel()
        chosen = np.random.default_rng(0).permutation(len(exact))[:_MOST_COMPARED]
        difference = state(points[chosen]) - exact[chosen]
        return float(np.sqrt(np.mean(difference**2) / np.mean(exact**2)))

    def dense_error(self, box: Box, values: Array) -> float:
        """The relative L² error of values on another box."""
        difference = box.resampled(values, self.box) - self.values
        return float(np.linalg.norm(difference) / np.linalg.norm(self.values))


def _enlarged(box: Box) -> Box:
    for axis in range(len(box.shape)):
        box = box.changed(axis, _WIDER, _WIDER, _FINER)
    return box.faster(_FASTER)


def compute(case: Case, work: float = WORK) -> Reference:
    """Solve twice, at ever finer levels until the results agree."""
    budget, level = Budget(work), case.tol / 5
    try:
        with np.errstate(all="ignore"):
            while level > 1e-14:
                plan, rough = plan_for(case, level, budget)
                finer = Plan(tuple(map(_enlarged, plan.boxes)), plan.tol / 10)
                found = Reference(finer.boxes[-1], solve(case, finer, budget), plan, np.nan)
                disagreement = found.dense_error(plan.boxes[-1], rough)
                if disagreement <= AGREEMENT * case.tol:
                    return replace(found, disagreement=disagreement)
                level *= max(1e-3, AGREEMENT * case.tol / disagreement / 5)
    except (OverBudget, Unstable) as reason:
        raise NoReference(f"seed {case.seed}: {type(reason).__name__}") from reason
    raise NoReference(f"seed {case.seed}: the solves do not converge")


def cache_path(case: Case) -> Path:
    """The file of the case's reference. What else is kept about the case takes its stem."""
    default = Path(__file__).resolve().parents[2] / "build" / "everyday"
    digest = hashlib.sha256(case.describe().encode()).hexdigest()[:16]
    return Path(os.environ.get("COORDFLOW_EVERYDAY_CACHE", default)) / f"{case.seed}-{digest}.npz"


def _box(fields: dict[str, list]) -> Box:
    bounds = tuple((a, b) for a, b in fields["bounds"])
    return Box(bounds, *(tuple(fields[name]) for name in ("shape", "periodic", "speeds")))


def plan_from(fields: dict[str, Any]) -> Plan:
    """The inverse of `asdict`, after a passage through JSON."""
    return replace(Plan(**fields), boxes=tuple(map(_box, fields["boxes"])))


def _store(case: Case, path: Path) -> None:
    try:
        facts = asdict(compute(case))
    except NoReference as reason:
        facts = {"failure": str(reason), "values": np.zeros(0)}
    path.parent.mkdir(parents=True, exist_ok=True)
    # Another process may be reading the same folder.
    partial = path.with_suffix(f".{os.getpid()}.npz")
    np.savez(partial, values=facts.pop("values"), facts=json.dumps(facts))
    partial.replace(path)


def reference(case: Case) -> Reference:
    """The case's reference, which is computed only once. A `NoReference` is remembered too."""
    if not (path := cache_path(case)).exists():
        _store(case, path)
    with np.load(path) as file:
        facts, values = json.loads(str(file["facts"])), file["values"]
    if "failure" in facts:
        raise NoReference(facts["failure"])
    return Reference(_box(facts["box"]), values, plan_from(facts["plan"]), facts["disagreement"])
