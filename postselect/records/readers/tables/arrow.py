"""Parquet and Feather files, through Apache Arrow."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from postselect._resources import require_memory
from postselect.errors import InputError
from postselect.records.readers import units
from postselect.records.readers.contents import Contents, Signal
from postselect.records.readers.options import ReadOptions
from postselect.records.readers.settings import text_of
from postselect.records.readers.tables.columns import Column
from postselect.records.readers.tables.shots import add_table

NAME = "Parquet or Feather"


def recognises(head: bytes) -> bool:
    return head.startswith((b"PAR1", b"ARROW1"))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Contents:
    import pyarrow as pa
    from pyarrow import parquet

    stream = stack.enter_context(path.open("rb"))
    if stream.read(4) == b"PAR1":
        file = parquet.ParquetFile(stream)
        require_memory(32 * file.metadata.num_rows * file.metadata.num_columns, "This table", "Split the file.")
        table = file.read()
    else:
        table = pa.ipc.open_file(stream).read_all()
    if not len(table):
        raise InputError("The table has no rows.")
    contents, columns = Contents(settings=_settings(table.schema.metadata or {})), []
    for field, column in zip(table.schema, table.columns, strict=True):
        name, unit = units.split_label(field.name)
        unit = unit or next(
            (text_of(one) for key, one in (field.metadata or {}).items() if key in (b"unit", b"units")), ""
        )
        if hasattr(field.type, "value_field"):
            contents.add(name, _listed(name, unit, column.to_numpy()), channel=units.plain(name) not in units.TIME)
        else:
            plain = column.cast(field.type.value_type) if pa.types.is_dictionary(field.type) else column
            columns.append(Column.of(name, unit, plain.to_numpy()))
    if not contents.arrays:
        add_table(contents, columns, options)
    for one in columns if not contents.tabular else ():
        if not one.is_time:
            (contents.texts if one.is_text else contents.arrays)[one.name] = one.signal()
    return contents


def _listed(name: str, unit: str, rows: Any) -> Signal:
    """Each cell holds the samples of one shot."""
    lengths = [-1 if one is None else len(one) for one in rows]
    if len(set(lengths)) > 1:
        odd = next(index for index, one in enumerate(lengths) if one != lengths[0])
        message = f"Row {odd + 1} of {name} has {max(0, lengths[odd])} samples, and the first has {lengths[0]}."
        return Signal.refused((len(rows), lengths[0]), InputError(message))
    return Signal.of(np.stack(rows), units=unit, axes=("shot", "time"))


def _settings(metadata: dict[bytes, bytes]) -> dict[str, Any]:
    """pandas keeps a table's `attrs` as JSON."""
    found: dict[str, Any] = {text_of(key): value for key, value in metadata.items() if len(value) < 100}
    return found | {
        key: one for key, one in json.loads(metadata.get(b"PANDAS_ATTRS", "{}")).items() if np.isscalar(one)
    }
