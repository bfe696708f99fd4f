"""Read data from CSV, and say what is wrong with them by the file's own lines."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coordflow.cli.decoding import decoded
from coordflow.cli.suggestions import unknown
from coordflow.errors import CoordflowError
from coordflow.kernels.linalg import Array


class Table:
    """Cells as text, in a data frame whose index holds their lines."""

    def __init__(self, path: Path, cells: Any, decimal: str) -> None:
        self.path, self.cells, self.decimal = path, cells, decimal

    @classmethod
    def read(cls, path: Path, time: str, decimal: str) -> Table:
        """The header is the first line with a column of the name `time`."""
        import pandas as pd

        lines = (text := decoded(path.read_bytes())).split("\n")
        named = re.compile(rf'(^|[,;\t|])[ "]*{re.escape(time)}[ "]*($|[,;\t|])', re.IGNORECASE)
        first = next((k for k, line in enumerate(lines) if named.search(line)), None)
        if first is None:
            raise ValueError(f"{path} has no line that names the columns, with {time!r} among them")
        separator = max(",;\t|", key=lines[first].count)
        try:
            cells = pd.read_csv(
                io.StringIO(text), sep=separator, header=None, dtype=str, skipinitialspace=True,
                skiprows=first, skip_blank_lines=False,
            )  # fmt: skip
        except pd.errors.ParserError as error:
            cause = str(error).rpartition("error: ")[2].strip()
            raise ValueError(f"{path}: {cause}") from None
        cells.index += first + 1
        cells = cells.apply(lambda column: column.str.strip()).replace("", None).dropna(how="all")
        if len(cells) < 2:
            raise ValueError(f"{path} has no data below its header")
        return cls(
            path, cells.iloc[1:].set_axis(cells.iloc[0].fillna("").str.casefold(), axis=1), decimal
        )

    def rows(self, which: Any) -> Table:
        return Table(self.path, self.cells.iloc[which], self.decimal)

    def _refuse(self, name: str, bad: Any, cause: str) -> None:
        if bad.any():
            raise ValueError(
                f"{self.path}, line {self.cells.index[np.argmax(bad)]}: {name} {cause}"
            )

    def texts(self, name: str, missing: bool = False) -> Any:
        header = list(self.cells.columns)
        if (count := header.count(name.casefold())) != 1:
            cause = (
                f"there are {count} columns {name!r}" if count else unknown("column", name, header)
            )
            raise ValueError(f"{self.path}, in its header: {cause}")
        column = self.cells[name.casefold()]
        self._refuse(name, column.isna() & (not missing), "is empty")
        return column

    def numbers(self, name: str, missing: bool = False) -> Array:
        import pandas as pd

        column = self.texts(name, missing)
        plain = column.str.translate(str.maketrans(",.", ".,")) if self.decimal == "," else column
        values = pd.to_numeric(plain, errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := column.notna().to_numpy() & ~np.isfinite(values)).any():
            cell = column.iloc[bad.argmax()]
            hint = '. For a decimal comma, add decimal = "," beside time' * ("," in cell)
            self._refuse(name, bad, f"is {cell!r}, which is no number{hint}")
        return np.asarray(values)

    @contextmanager
    def by_lines(self) -> Iterator[None]:
        """Errors that name an index of these rows name its line instead."""
        try:
            yield
        except (ValueError, CoordflowError) as error:
            lines = self.cells.index
            error.args = (
                re.sub(
                    r"at index (\d+)",
                    lambda m: f"in line {lines[int(m[1])]} of {self.path}",
                    str(error),
                ),
            )
            raise
