"""Parquet tables as named groups of columns.

Arrays go in and out by their buffers. pyarrow's own converters import pandas, which would double
the start-up time of every job.
"""

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import check_version, plain, replacing

FORMAT_VERSION = 3
# One column (rows,), named columns (rows, names), or named columns of lists (rows, length, names).
Group = Array | tuple[Sequence[str], Array]


def _column(values: Array) -> Any:
    flat = np.ascontiguousarray(values, np.int64 if values.dtype.kind in "iub" else float)
    kind = pa.from_numpy_dtype(flat.dtype)
    column = pa.Array.from_buffers(kind, flat.size, [None, pa.py_buffer(flat.ravel())])
    return column if flat.ndim == 1 else pa.FixedSizeListArray.from_arrays(column, flat.shape[1])


def write_table(path: Path, groups: dict[str, Group], names: Collection[str], **notes: Any) -> None:
    """Write groups of columns, with `notes` in the metadata.

    Args:
        names: the user's names. Any other column gains underscores until it differs from them.
    """
    columns: dict[str, pa.Array] = {}
    layout = {}
    for key, group in groups.items():
        labels, values = group if isinstance(group, tuple) else ([key], group[:, None])
        own, stored = isinstance(group, tuple) and set(labels) <= set(names), []
        for i, label in enumerate(labels):
            while label in columns or (label in names and not own):
                label += "_"
            columns[label] = _column(values[..., i])
            stored.append(label)
        shape = values.shape if isinstance(group, tuple) else group.shape
        layout[key] = {"columns": stored, "shape": shape}
    metadata = plain({"format_version": FORMAT_VERSION, "groups": layout, **notes})
    table = pa.Table.from_arrays(list(columns.values()), list(columns))
    with replacing(path) as temporary, temporary.open("wb") as file:
        table = table.replace_schema_metadata({"kernelmpc": json.dumps(metadata)})
        pq.write_table(table, file, use_dictionary=False)


def _values(column: Any) -> Array:
    nested = pa.types.is_fixed_size_list(column.type)
    chunks = [chunk.flatten() if nested else chunk for chunk in column.chunks if len(chunk)]
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks] or [np.zeros(0, int)])


def read_table(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The groups and the notes of a table."""
    try:
        with path.open("rb") as file:
            table = pq.ParquetFile(file).read(use_threads=False)
        notes = json.loads(table.schema.metadata[b"kernelmpc"])
    except (OSError, KeyError, TypeError, pa.ArrowException) as error:
        raise KernelMpcError(f"{path} is damaged; delete it and run again ({error})") from None
    check_version(path, notes, FORMAT_VERSION)
    groups = {}
    for key, group in notes["groups"].items():
        columns = [_values(table[name]) for name in group["columns"]]
        groups[key] = (np.stack(columns, -1) if columns else np.zeros(0)).reshape(group["shape"])
    return groups, notes
