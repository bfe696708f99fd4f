"""Seeded everyday problems, their references, and a judge.

::

    case = draw(7)
    print(case.describe(), judge(case))
    print(judge(draw(7, "walls")))
    print(judge(draw(7, "awkward")))
"""

from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.case import Case
from benchmarks.everyday.families import FAMILIES
from benchmarks.everyday.generator import SERIES, candidate, draw, reference_for
from benchmarks.everyday.judging import Outcome, Verdict, judge
from benchmarks.everyday.reference import Reference, reference

__all__ = [
    "FAMILIES",
    "SERIES",
    "Case",
    "Outcome",
    "Reference",
    "Script",
    "Verdict",
    "candidate",
    "draw",
    "judge",
    "reference",
    "reference_for",
]
