"""Seeded everyday problems in one to three dimensions, their dense references, and a judge.

::

    case = draw(7)
    print(case.describe(), judge(case))
    print(judge(draw(7, "walls")))
"""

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
    "Verdict",
    "candidate",
    "draw",
    "judge",
    "reference",
    "reference_for",
]
