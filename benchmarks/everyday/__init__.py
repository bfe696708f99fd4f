"""Seeded everyday problems in one to three dimensions, their dense references, and a judge.

::

    case = draw(7)
    print(case.describe(), judge(case))
"""

from benchmarks.everyday.case import Case
from benchmarks.everyday.families import FAMILIES
from benchmarks.everyday.generator import candidate, draw
from benchmarks.everyday.judging import Outcome, Verdict, judge
from benchmarks.everyday.reference import Reference, reference

__all__ = [
    "FAMILIES",
    "Case",
    "Outcome",
    "Reference",
    "Verdict",
    "candidate",
    "draw",
    "judge",
    "reference",
]
