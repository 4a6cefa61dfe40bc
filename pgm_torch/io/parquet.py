"""Writing Parquet through pyarrow, which is an optional dependency."""

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from pgm_torch.common.errors import InputError

_BYTES_IN_A_ROW_GROUP = 1 << 23
_ARROW_MARK = b"\xff"
_BYTES_OF_A_LENGTH = 8


def import_pyarrow(name: str) -> Any:
    """`name` is the file that needs it."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet files need pyarrow; run pip install pyarrow, or install pgm-torch with its parquet extra"
        ) from None
    return pyarrow


def plain_text(value: Any) -> str:
    """For a value that JSON has no type for, such as a date. Bytes that are no UTF-8 become Base64."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return b64encode(value).decode()


def arrow_part(batch: Any, added: Mapping[str, tuple[bytes, np.ndarray]], whole_numbers: list[str]) -> bytes:
    """A record batch with more columns, each as its texts' bytes and their lengths. An empty text is null."""
    arrow = import_pyarrow("the output")
    for name, (data, lengths) in added.items():
        offsets = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
        buffers = map(arrow.py_buffer, (offsets, data, np.packbits(lengths > 0, bitorder="little")))
        column = arrow.StringArray.from_buffers(len(lengths), *buffers)
        batch = batch.append_column(name, column.cast("int64") if name in whole_numbers else column)
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    part = sink.getvalue()
    return b"".join([_ARROW_MARK, len(part).to_bytes(_BYTES_OF_A_LENGTH), part])


def _row_groups(arrow: Any, parts: BinaryIO) -> Iterator[dict[str, Any]]:
    """Columns, as Arrow's arrays or as lists."""
    parts.seek(0)
    lines: list[bytes] = []
    size = 0
    while (first := parts.read(1)) or lines:
        if first not in (b"", _ARROW_MARK):
            lines.append(first + parts.readline())
            size += len(lines[-1])
        if lines and (first in (b"", _ARROW_MARK) or size >= _BYTES_IN_A_ROW_GROUP):
            rows = json.loads(b"[" + b",".join(lines) + b"]")
            yield {
                name: [row.get(name) for row in rows] for name in dict.fromkeys(name for row in rows for name in row)
            }
            lines, size = [], 0
        if first == _ARROW_MARK:
            table = arrow.ipc.open_stream(parts.read(int.from_bytes(parts.read(_BYTES_OF_A_LENGTH)))).read_all()
            yield dict(zip(table.column_names, table.columns))


def _column_types(arrow: Any, parts: BinaryIO) -> dict[str, Any]:
    """The type of each column, or None for one whose values have no type in common."""
    types: dict[str, Any] = {}
    for columns in _row_groups(arrow, parts):
        for name, column in columns.items():
            known = types.setdefault(name, arrow.null())
            if known is None:
                continue
            try:
                found = (arrow.array(column) if isinstance(column, list) else column).type
                schemas = [arrow.schema({name: kind}) for kind in (known, found)]
                types[name] = arrow.unify_schemas(schemas, promote_options="permissive").types[0]
            except (arrow.ArrowException, OverflowError, UnicodeError):
                types[name] = None
    # Parquet cannot store an object with no keys.
    return {name: None if "struct<>" in str(kind) else kind for name, kind in types.items()}


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value, default=plain_text)


def parts_as_parquet(parts: BinaryIO, target: BinaryIO) -> None:
    """From JSON Lines and the results of `arrow_part`. A column with values of mixed types holds them as JSON text."""
    arrow = import_pyarrow("the output")
    types = _column_types(arrow, parts)
    first = next(_row_groups(arrow, parts), {})
    unknown = (None, arrow.null()) if any(isinstance(column, list) for column in first.values()) else (None,)
    schema = arrow.schema({name: arrow.string() if kind in unknown else kind for name, kind in types.items()})
    with arrow.parquet.ParquetWriter(target, schema) as writer:
        for columns in _row_groups(arrow, parts):
            count = max(map(len, columns.values()), default=0)
            for name, kind in types.items():
                column = columns.setdefault(name, [None] * count)
                if kind is None:
                    columns[name] = list(map(_as_text, column if isinstance(column, list) else column.to_pylist()))
            writer.write_table(arrow.table(columns, schema))
