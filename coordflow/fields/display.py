"""The text, HTML and picture of an object, from one table of facts."""

from __future__ import annotations

import html
import importlib
import math
from collections.abc import Sequence
from typing import Any

from coordflow.fields.grid import Grid, given_names


def brief(values: Sequence[Any], spec: str = "") -> str:
    """A tuple, with the middle of a long one left out."""
    items = [format(value, spec) for value in values]
    return "(" + ", ".join(items if len(items) <= 9 else [*items[:5], "...", *items[-3:]]) + ")"


def grid_facts(grid: Grid) -> dict[str, str]:
    """The names and the walls of a grid, where it has any."""
    walls = [
        f"{grid.names[k]}: "
        f"{'/'.join(str(w or x or 'open') for w, x in zip(grid.axes[k].conditions, pair))}"
        for k, pair in enumerate(grid.walls)
        if any(pair)
    ]
    facts = {"names": given_names(grid), "walls": walls}
    return {name: brief(values) for name, values in facts.items() if values}


class Displayed:
    """Gives a class `repr`, a notebook table and `plot`. Subclasses supply `_facts`."""

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    @staticmethod
    def _size_facts(shape: Sequence[int], ranks: Sequence[int], nbytes: int) -> dict[str, str]:
        digits = sum(math.log10(n) for n in shape) - math.log10(nbytes / 8)
        unit = min(int(math.log10(nbytes)) // 3, 3)
        return {
            "shape": brief(shape),
            "ranks": brief(ranks),
            "memory": f"{nbytes / 1000**unit:.3g} {('B', 'kB', 'MB', 'GB')[unit]}",
            "compression": f"{10**digits:.3g}x" if digits < 100 else f"1e{digits:.0f}x",
        }

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={value}" for name, value in self._facts().items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in self._facts().items()
        )
        return f"<table><caption>{html.escape(type(self).__name__)}</caption>{rows}</table>"

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw this object: see :func:`coordflow.plotting.plot`."""
        # Imported late and by name: matplotlib is slow to load, and plotting is a higher layer.
        return importlib.import_module("coordflow.plotting").plot(self, *args, **options)
