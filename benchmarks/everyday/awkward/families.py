"""From a seed to a candidate of this series."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.everyday.awkward.degenerate import degenerate
from benchmarks.everyday.awkward.drafting import AwkwardDraft
from benchmarks.everyday.awkward.jumps import jumps
from benchmarks.everyday.awkward.nondivergence import nondivergence
from benchmarks.everyday.awkward.pulses import pulse_trains
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.awkward.units import other_units

_FEW = {1: 0.38, 2: 0.38, 3: 0.15, 4: 0.04, 5: 0.03, 6: 0.02}
_MANY = {1: 0.3, 2: 0.3, 3: 0.12, 4: 0.04, 6: 0.06, 10: 0.06, 20: 0.06, 30: 0.06}
_SALT = 3

#: Each family, and the share of each dimension in it. The seeds take the families in turn.
FAMILIES: dict[str, tuple[Callable[[AwkwardDraft], Script], dict[int, float]]] = {
    "degenerate": (degenerate, _FEW),
    "non-divergence": (nondivergence, _FEW),
    "pulses": (pulse_trains, _FEW),
    "units": (other_units, _MANY),
    "jumps": (jumps, _FEW),
}


def awkward_candidate(seed: int, attempt: int) -> Script:
    family = list(FAMILIES)[seed % len(FAMILIES)]
    drawing, shares = FAMILIES[family]
    ndim = int(np.random.default_rng([seed, _SALT]).choice(list(shares), p=list(shares.values())))
    draft = AwkwardDraft(np.random.default_rng([seed, attempt, 1, _SALT]), ndim)
    return replace(drawing(draft), seed=seed, family=family)
