"""Writing Parquet through pyarrow, which is an optional dependency."""

import json
from collections.abc import Iterator
from typing import Any, BinaryIO

from pgm_torch.common.errors import InputError

_BYTES_IN_A_ROW_GROUP = 1 << 23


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


def _row_groups(lines: BinaryIO) -> Iterator[list[dict[str, Any]]]:
    lines.seek(0)
    while some := lines.readlines(_BYTES_IN_A_ROW_GROUP):
        yield json.loads(b"[" + b",".join(some) + b"]")


def _column_types(arrow: Any, lines: BinaryIO) -> dict[str, Any]:
    """The type of each column, or None for one whose values have no type in common."""
    types: dict[str, Any] = {}
    for rows in _row_groups(lines):
        for name in dict.fromkeys(name for row in rows for name in row):
            known = types.setdefault(name, arrow.null())
            if known is None:
                continue
            try:
                found = arrow.array([row.get(name) for row in rows]).type
                schemas = [arrow.schema({name: kind}) for kind in (known, found)]
                types[name] = arrow.unify_schemas(schemas, promote_options="permissive").types[0]
            except (arrow.ArrowException, OverflowError, UnicodeError):
                types[name] = None
    # Parquet cannot store an object with no keys.
    return {name: None if "struct<>" in str(kind) else kind for name, kind in types.items()}


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)


def json_lines_as_parquet(lines: BinaryIO, target: BinaryIO) -> None:
    """A column for each key of the objects. One with values of mixed types holds them as JSON text."""
    arrow = import_pyarrow("the output")
    types = _column_types(arrow, lines)
    schema = arrow.schema(
        {name: arrow.string() if kind in (None, arrow.null()) else kind for name, kind in types.items()}
    )
    with arrow.parquet.ParquetWriter(target, schema) as writer:
        for rows in _row_groups(lines):
            columns = {name: [row.get(name) for row in rows] for name in types}
            for name, kind in types.items():
                if kind is None:
                    columns[name] = list(map(_as_text, columns[name]))
            writer.write_table(arrow.table(columns, schema))
