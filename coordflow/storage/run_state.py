"""The parts of a run's state as the map of names to floats that a file calls ``memory``.

Every `Part` of `RunState` is saved. A field goes by ``part_field``, or by its bare name in the
parts that the format began with. A value for each axis adds ``_0``, ``_1``, ..., a set adds each of
its members, and None is left out. Missing names keep their defaults, and unknown ones are ignored.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin, get_type_hints

from coordflow.run.state import Part, RunState

_BARE = {"control", "steering", "box", "looks", "searches", "guards", "thresholds", "output"}
_PREFIXES = {"long": "stiff"}


def _slots(state: RunState) -> Iterator[tuple[str, Part, str, Any]]:
    """For each field of each part: its name in a file, the part, its name there, and its type."""
    for owner, part in state.parts().items():
        for field, kind in get_type_hints(type(part)).items():
            yield (
                field if owner in _BARE else f"{_PREFIXES.get(owner, owner)}_{field}",
                part,
                field,
                kind,
            )


def flattened(state: RunState) -> dict[str, float]:
    """The state's parts as one map."""
    memory: dict[str, float] = {}
    for name, part, field, _ in _slots(state):
        value = getattr(part, field)
        if isinstance(value, dict):
            memory |= {f"{name}_{k}": float(entry) for k, entry in value.items()}
        elif isinstance(value, set):
            memory |= {f"{name}_{member}": 1.0 for member in sorted(value)}
        elif value is not None:
            memory[name] = float(value)
    return memory


def restore(state: RunState, memory: Mapping[str, float]) -> None:
    """Fill the parts of a new state from such a map."""
    for name, part, field, kind in _slots(state):
        start = f"{name}_"
        entries = {key[len(start) :]: x for key, x in memory.items() if key.startswith(start)}
        if get_origin(kind) is dict:
            setattr(part, field, {int(k): x for k, x in entries.items() if k.isdecimal()})
        elif get_origin(kind) is set:
            setattr(part, field, {member for member, x in entries.items() if x})
        elif name in memory:
            scalar = (get_args(kind) or [kind])[0]
            if scalar is int and not math.isfinite(memory[name]):
                raise ValueError(f"the run's memory has {name} = {memory[name]}, not a count")
            setattr(part, field, scalar(memory[name]))
