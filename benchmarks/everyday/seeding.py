"""From a seed to a candidate, in the two series that are drawn as a `Case`."""

from dataclasses import replace

import numpy as np

from benchmarks.everyday.case import Case
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.families import FAMILIES
from benchmarks.everyday.walled import families as walled
from benchmarks.everyday.walled.drafting import WalledDraft

#: Each series of seeds: its families, its kind of draft, and what sets its random numbers apart.
PLAIN = {"open": (FAMILIES, Draft, ()), "walls": (walled.FAMILIES, WalledDraft, (2,))}
_SHARES = {1: 0.40, 2: 0.45, 3: 0.15}


def plain_candidate(seed: int, attempt: int, series: str) -> Case:
    families, drafting, salt = PLAIN[series]
    rng = np.random.default_rng([seed, *salt])
    ndim = int(rng.choice(list(_SHARES), p=list(_SHARES.values())))
    family = str(rng.choice([name for name, (_, fewest) in families.items() if fewest <= ndim]))
    draft = drafting(np.random.default_rng([seed, attempt, 1, *salt]), ndim)
    return replace(families[family][0](draft), seed=seed, family=family)
