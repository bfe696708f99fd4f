"""``coordflow assimilate`` and ``coordflow fit``: a problem file and a table of data."""

from __future__ import annotations

import json
import time
from argparse import Namespace
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coordflow.cli import jobs, schema
from coordflow.cli.data_sections import KINDS, data_of
from coordflow.cli.decoding import read_toml
from coordflow.cli.reports import Report, describe
from coordflow.cli.tables import Table
from coordflow.cli.values import located
from coordflow.fitting import fit
from coordflow.inference import Condition, assimilate
from coordflow.inference.model import words
from coordflow.inference.smoothing import DATA_TOL
from coordflow.storage import save
from coordflow.storage.atomic import holds_data, require_writable


def _start(given: Mapping[str, Any], tol: float, values: Mapping[str, float]) -> Any:
    sections = schema.checked(given, {name: repr(x) for name, x in values.items()})
    return jobs.initial_of(sections, tol)[0]()


def _output(arguments: Namespace) -> Path:
    ending = "fit" if arguments.command == "fit" else "smoothed" if arguments.smooth else "filtered"
    output = Path(arguments.output or f"{Path(arguments.data).stem}-{ending}.h5").expanduser()
    if output.suffix.lower() != ".h5":
        raise ValueError("the output is an HDF5 file: end its name in .h5")
    require_writable(output)
    if holds_data(output) and not arguments.overwrite:
        raise FileExistsError(
            f"{output} exists. Replace it with --overwrite, or choose another --output."
        )
    return output


def _conditions(table: Table, by: list[str], read: Any) -> list[Condition]:
    """One for each set of values in the columns `by`, which are parameters."""
    if not by:
        return [Condition(read(table))]
    keys, owners = np.unique(
        np.column_stack([*map(table.numbers, by)]), axis=0, return_inverse=True
    )
    fixed = (dict(zip(by, row, strict=True)) for row in keys.tolist())
    return [
        Condition(
            read(table.rows(owners.ravel() == k)),
            own,
            label=", ".join(f"{name} = {x:g}" for name, x in own.items()),
        )
        for k, own in enumerate(fixed)
    ]


def infer(arguments: Namespace) -> Report:
    """Filter a track, or fit parameters."""
    fits, path, began = (
        arguments.command == "fit",
        Path(arguments.problem).expanduser(),
        time.perf_counter(),
    )
    with located(arguments.problem):
        sections = schema.checked(given := read_toml(path), dict(arguments.set))
        kinds = [kind for kind in KINDS if kind in sections and (fits or kind == "track")]
        if len(kinds) != 1:
            wanted = "just one of [track], [snapshots] and [exits]" if fits else "[track]"
            raise ValueError(f"{arguments.command} needs {wanted}, to say what the data are")
        if sections.get("time", {}).get("t_start"):
            raise ValueError("data count their time from the start: drop [time] t_start")
        tol, search = (
            arguments.tol or sections["solver"].get("tol", DATA_TOL),
            sections.get("fit", {}),
        )
        start, grid = jobs.initial_of(sections, tol / 100)
        free, by = (
            (arguments.free or search.get("free", []), search.get("by", [])) if fits else ([], [])
        )
        if used := words([*given.get("parameters", {}).values()]) & {*free, *by}:
            raise ValueError(f"{min(used)} varies, so no other parameter can be a formula in it")
        sections = schema.checked(given, dict(arguments.set), [*free, *by])
        pde, section = jobs.equation_of(sections, grid), sections[kinds[0]]
    output, table = (
        _output(arguments),
        Table.read(
            Path(arguments.data).expanduser(), section.get("time", "t"), section.get("decimal", ".")
        ),
    )
    table = table.rows(np.argsort(table.numbers(section.get("time", "t")), kind="stable"))
    data = _conditions(table, by, partial(data_of, kinds[0], section, grid=grid))
    varies = words(json.dumps([given.get("box"), given.get("initial")], ensure_ascii=False)) & {
        *free,
        *by,
    }
    u0, progress = (
        partial(_start, given, tol / 100) if varies else start(),
        False if arguments.no_progress else None,
    )
    with table.by_lines() if len(data) == 1 else nullcontext():
        if fits:
            bounds = {
                name: pair
                for name, pair in search.get("bounds", {}).items()
                if name in free or not arguments.free
            }
            result: Any = fit(pde, u0, data, free, bounds, tol, progress=progress)
        else:
            result = assimilate(pde, u0, data[0].data, tol, progress=progress)  # type: ignore[arg-type]
            result = result.smoothed(progress) if arguments.smooth else result
    title = " ".join(given.get("title", "").split())
    metadata = {"problem": path.stem, "title": title, "definition": json.dumps(sections)}
    save(output, result, metadata=metadata, overwrite=arguments.overwrite)
    seconds = round(time.perf_counter() - began, 3)
    return {
        "problem": path.stem,
        "title": title,
        "output": str(output),
        **describe(result),
        "tol": tol,
        "seconds": seconds,
    }
