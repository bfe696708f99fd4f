"""From a seed to a case."""

from benchmarks.everyday import thin
from benchmarks.everyday.awkward import families as awkward
from benchmarks.everyday.awkward.answers import Answer
from benchmarks.everyday.awkward.script import Script, answer
from benchmarks.everyday.case import Case
from benchmarks.everyday.exits import families as exits
from benchmarks.everyday.exits.query import Query, Truth, truth
from benchmarks.everyday.reference import NoReference, Reference, reference
from benchmarks.everyday.seeding import PLAIN, plain_candidate
from benchmarks.everyday.walled.reference import WalledReference, walled_reference

#: Each series of seeds, and the names of its families.
SERIES = {name: tuple(families) for name, (families, *_) in PLAIN.items()}
SERIES["awkward"] = tuple(awkward.FAMILIES)
SERIES["thin"] = thin.FAMILIES
SERIES["exits"] = tuple(exits.FAMILIES)
_ATTEMPTS = 10


def candidate(seed: int, attempt: int = 0, series: str = "open") -> Case | Script | Query:
    """A case that may have no reference. Every attempt at a seed has its family and dimension."""
    if series == "awkward":
        return awkward.awkward_candidate(seed, attempt)
    if series == "thin":
        return thin.thin_candidate(seed)
    if series == "exits":
        return exits.exits_candidate(seed, attempt)
    return plain_candidate(seed, attempt, series)


def reference_for(case: Case | Script | Query) -> Reference | WalledReference | Answer | Truth:
    if isinstance(case, Query):
        return truth(case)
    if isinstance(case, Script):
        return answer(case)
    return walled_reference(case) if case.has_walls else reference(case)


def draw(seed: int, series: str = "open") -> Case | Script | Query:
    """The seed's first candidate that has a reference. What coordflow does plays no part."""
    for attempt in range(_ATTEMPTS):
        case = candidate(seed, attempt, series)
        try:
            reference_for(case)
        except NoReference:
            continue
        return case
    raise NoReference(f"none of {_ATTEMPTS} candidates for seed {seed} has a reference")
