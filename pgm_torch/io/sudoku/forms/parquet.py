"""Reading Parquet files, whose columns stay as Arrow holds them. A row's number stands for its line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.parquet import import_pyarrow
from pgm_torch.io.streams import Source
from pgm_torch.io.sudoku.records import Hints, Record
from pgm_torch.io.sudoku.tables import Column, Origin, Table
from pgm_torch.io.sudoku.texts import Texts

PARQUET_START = re.compile(rb"PAR1\x15|PAR1.?\0")
_MOST_ROWS_AT_ONCE = 1 << 15
_FEWEST_ROWS_AT_ONCE = 1 << 10
_BYTES_AT_ONCE = 1 << 22
_OFFSET_TYPES = {"string": np.int32, "large_string": np.int64}


def _as_column(array: Any) -> Column:
    """Strings need no copy. A null among them is empty."""
    if str(array.type) not in _OFFSET_TYPES or not array.buffers()[2]:
        return array.to_pylist()
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, _OFFSET_TYPES[str(array.type)])[array.offset :][: len(array) + 1].astype(np.int64)
    texts = Texts(np.frombuffer(data, np.uint8), bounds[:-1], np.diff(bounds))
    return texts.only(array.is_valid().to_numpy(zero_copy_only=False)) if array.null_count else texts


@contextmanager
def _naming_damage(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (import_pyarrow(source).ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{source}: a Parquet file that is damaged or cut short ({str(error)[:80]})") from None


class _ArrowTable(Table):
    def _sliced(self, part: slice) -> Any:
        return self.stored[part]

    @cached_property
    def columns(self) -> dict[str, Column]:
        with _naming_damage(self.origin.name):
            return dict(zip(self.stored.schema.names, map(_as_column, self.stored.columns)))

    @property
    def is_unparsed(self) -> bool:
        return False

    def are_objects(self) -> np.ndarray:
        return np.ones(len(self), bool)

    def records(self) -> list[Record]:
        with _naming_damage(self.origin.name):
            return list(map(Record, self.lines.tolist(), self.stored.to_pylist(), repeat(True)))

    def arrow(self) -> Any:
        return self.stored


def read_parquet(source: Source, hints: Hints) -> Iterator[Table]:
    arrow, origin, first = import_pyarrow(source.name), Origin(source.name, hints), 1
    with _naming_damage(source.name):
        file = arrow.parquet.ParquetFile(source.as_file(), buffer_size=_BYTES_AT_ONCE, pre_buffer=False)
        size = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        fitting = _BYTES_AT_ONCE * file.metadata.num_rows // max(size, 1)
        for batch in file.iter_batches(min(max(fitting, _FEWEST_ROWS_AT_ONCE), _MOST_ROWS_AT_ONCE), use_threads=False):
            yield _ArrowTable(origin, np.arange(first, first + len(batch)), batch)
            first += len(batch)
