"""A log's file as cells of text, with the columns' names and each row's number in the file."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kernelmpc.core.errors import KernelMpcError, suggest
from kernelmpc.model.yaml_text import decode

MOST_ROWS, MOST_BYTES = 250_000, 100_000_000
# The header must end within this many lines.
_HEAD = 200
_BLOCK = 5000
_SEPARATORS = "\t;|, "
# A number, a date or a time of day.
VALUE = (
    r"[-+]?(\d+[.,]?\d+|[.,]?\d+)([eE][-+]?\d+)?"
    r"|(\d+[-/. ]\w+[-/. ]\d+[ T]?)?(\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AP]M|Z|[-+][\d:]+)?)?"
)
_BRACKET = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


def split_unit(name: str) -> tuple[str, str]:
    """A name without the unit in brackets, and that unit."""
    name = unicodedata.normalize("NFKC", name)
    found = _BRACKET.search(name)
    return (name[: found.start()], found[1]) if found else (name, "")


def _plain(name: str) -> str:
    return re.sub(r"[\s_#]", "", unicodedata.normalize("NFKC", name)).casefold()


def _matches(wanted: str, names: list[str]) -> list[int]:
    """The columns that are spelt most closely like a name."""
    for found in (
        [name == wanted for name in names],
        [_plain(name) == _plain(wanted) for name in names],
        [_plain(split_unit(name)[0]) == _plain(wanted) for name in names],
        [_plain(name) == _plain(split_unit(wanted)[0]) for name in names],
    ):
        if columns := [i for i, match in enumerate(found) if match and names[i]]:
            return columns
    return []


@dataclass(frozen=True)
class Sheet:
    """A table of text.

    Attributes:
        names, units: the header and the row of units below it, with "" where there is none.
        cells: the other rows. The index is the row's number in the file.
    """

    path: Path
    names: list[str]
    units: list[str]
    cells: pd.DataFrame

    def fault(self, cause: str, row: int | None = None) -> KernelMpcError:
        return KernelMpcError(f"{self.path}{f', row {row}' if row else ''}: {cause}")

    def find(self, wanted: str) -> int | None:
        """The index of the column with this name, or with this number, counted from 1."""
        if (number := split_unit(wanted)[0]).isdecimal():
            return int(number) - 1 if 0 < int(number) <= len(self.names) else None
        found = _matches(wanted, self.names)
        if len(found) > 1:
            numbers = " and ".join(str(i + 1) for i in found)
            raise self.fault(f"the columns {numbers} are all named '{wanted}'. Give its number")
        return next(iter(found), None)

    def lacks(self, wanted: str, key: str) -> KernelMpcError:
        numbers = f"There is no header, so give a number from 1 to {len(self.names)}."
        hint = suggest(wanted, filter(None, self.names)) or numbers
        return self.fault(f"there is no column '{wanted}' for {key}. {hint}")


def _is_value(cell: str) -> bool:
    return bool(cell and re.fullmatch(VALUE, cell))


def _from_text(path: Path, wanted: Collection[str]) -> Sheet:
    text = io.BytesIO(decode(path.read_bytes(), []).encode())
    lines = [line.decode() for line in islice(text, _HEAD)] or [""]
    text.seek(0)

    def split(separator: str) -> list[list[str]]:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]

    separator = max(_SEPARATORS, key=lambda s: sum(_is_value(c) for row in split(s) for c in row))
    rows = split(separator)
    counts = [sum(map(_is_value, row)) for row in rows]
    if max(counts) < 2:
        raise ValueError(f"none of its first {_HEAD} rows holds a time and a number")
    # Details above the header may hold numbers too, but not in three rows on end.
    data = next(
        (i for i in range(len(rows)) if min(counts[i : i + 3]) > 1), counts.index(max(counts))
    )
    above = [i for i in range(data) if any(rows[i]) and not counts[i]]
    first, width = max(above, default=-1) + 1, max(map(len, rows))
    headers = [row + [""] * (width - len(row)) for row in [[], *(rows[i] for i in above)]]
    names = max(
        headers, key=lambda row: (sum(bool(_matches(w, row)) for w in wanted), sum(map(bool, row)))
    )
    blocks = pd.read_csv(
        text,
        skiprows=first,
        sep=separator,
        names=range(width),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        nrows=MOST_ROWS + 1,
        chunksize=_BLOCK,
    )
    cells = pd.concat(block.apply(lambda column: column.str.strip()) for block in blocks)
    cells.index += first + 1
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if named > 1 and (longer := cells.iloc[:, named:].map(_is_value).any(axis=1)).any():
        raise ValueError(
            f"row {longer.idxmax()} has more numbers than the header has names. "
            "With decimal commas, separate the columns by semicolons"
        )
    return Sheet(path, names, [""] * width if headers[-1] is names else headers[-1], cells)


def _from_parquet(path: Path) -> Sheet:
    batch = next(pq.ParquetFile(path).iter_batches(MOST_ROWS + 1), None)
    if batch is None:
        raise ValueError("it has no rows")
    table = batch.to_pandas(ignore_metadata=True)
    spans = [kind.kind == "m" for kind in table.dtypes]
    for name in table.columns[spans]:
        table[name] = table[name].dt.total_seconds()
    cells = table.astype(str).where(table.notna(), "").set_axis(range(table.shape[1]), axis=1)
    cells.index += 1
    return Sheet(path, list(table.columns), ["s" if span else "" for span in spans], cells)


def read_sheet(path: Path, wanted: Collection[str]) -> Sheet:
    """Read Parquet, or text with any separator. `wanted` names tell the header from a title."""
    try:
        with path.open("rb") as file:
            mark = file.read(4)
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"a log may have at most {MOST_BYTES // 10**6} MB")
        if mark in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is a workbook or an archive. Save the log as CSV")
        sheet = _from_parquet(path) if mark == b"PAR1" else _from_text(path, wanted)
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or str(error).strip()
        raise KernelMpcError(f"{path} cannot be read: {cause}") from None
    if len(sheet.cells) > MOST_ROWS:
        raise sheet.fault(f"a log may have at most {MOST_ROWS:,} rows. Thin it out, or cut it")
    return sheet
