"""From a seed to a case."""

from dataclasses import replace

import numpy as np

from benchmarks.everyday.case import Case
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.families import FAMILIES
from benchmarks.everyday.reference import NoReference, Reference, reference
from benchmarks.everyday.walled import families as walled
from benchmarks.everyday.walled.drafting import WalledDraft
from benchmarks.everyday.walled.reference import WalledReference, walled_reference

#: Each series of seeds: its families, its kind of draft, and what sets its random numbers apart.
SERIES = {"open": (FAMILIES, Draft, ()), "walls": (walled.FAMILIES, WalledDraft, (2,))}
_SHARES = {1: 0.40, 2: 0.45, 3: 0.15}
_ATTEMPTS = 10


def candidate(seed: int, attempt: int = 0, series: str = "open") -> Case:
    """A case that may have no reference. Every attempt at a seed has its family and dimension."""
    families, drafting, salt = SERIES[series]
    rng = np.random.default_rng([seed, *salt])
    ndim = int(rng.choice(list(_SHARES), p=list(_SHARES.values())))
    family = str(rng.choice([name for name, (_, fewest) in families.items() if fewest <= ndim]))
    draft = drafting(np.random.default_rng([seed, attempt, 1, *salt]), ndim)
    return replace(families[family][0](draft), seed=seed, family=family)


def reference_for(case: Case) -> Reference | WalledReference:
    return walled_reference(case) if case.has_walls else reference(case)


def draw(seed: int, series: str = "open") -> Case:
    """The seed's first candidate that has a reference. What coordflow does plays no part."""
    for attempt in range(_ATTEMPTS):
        case = candidate(seed, attempt, series)
        try:
            reference_for(case)
        except NoReference:
            continue
        return case
    raise NoReference(f"none of {_ATTEMPTS} candidates for seed {seed} has a reference")
