"""From a seed to a case."""

from dataclasses import replace

import numpy as np

from benchmarks.everyday.case import Case
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.families import FAMILIES
from benchmarks.everyday.reference import NoReference, reference

_SHARES = {1: 0.40, 2: 0.45, 3: 0.15}
_ATTEMPTS = 10


def candidate(seed: int, attempt: int = 0) -> Case:
    """A case that may have no reference. Every attempt at a seed has its family and dimension."""
    rng = np.random.default_rng(seed)
    ndim = int(rng.choice(list(_SHARES), p=list(_SHARES.values())))
    family = str(rng.choice([name for name, (_, fewest) in FAMILIES.items() if fewest <= ndim]))
    draft = Draft(np.random.default_rng([seed, attempt, 1]), ndim)
    return replace(FAMILIES[family][0](draft), seed=seed, family=family)


def draw(seed: int) -> Case:
    """The seed's first candidate that has a reference. What coordflow does plays no part."""
    for attempt in range(_ATTEMPTS):
        case = candidate(seed, attempt)
        try:
            reference(case)
        except NoReference:
            continue
        return case
    raise NoReference(f"none of {_ATTEMPTS} candidates for seed {seed} has a reference")
