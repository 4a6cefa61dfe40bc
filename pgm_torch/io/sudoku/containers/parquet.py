"""Reading Parquet files, a few thousand rows at a time."""

import re
from collections.abc import Iterator

from pgm_torch.common.errors import InputError
from pgm_torch.io.parquet import import_pyarrow
from pgm_torch.io.streams import Source
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.fields.interpreter import interpret
from pgm_torch.io.sudoku.pages import Page
from pgm_torch.io.sudoku.records import Hints

PARQUET_START = re.compile(rb"PAR1\x15|PAR1.?\0")
_ROWS_AT_ONCE = 4096
_BYTES_AT_ONCE = 1 << 20


def _pages(source: Source) -> Iterator[Page]:
    arrow = import_pyarrow(source.name)
    first = 1
    try:
        file = arrow.parquet.ParquetFile(source.as_file(), buffer_size=_BYTES_AT_ONCE, pre_buffer=False)
        for batch in file.iter_batches(_ROWS_AT_ONCE, use_threads=False):
            yield Page.of_objects(first, batch.to_pylist())
            first += len(batch)
    except (InputError, MemoryError):
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{source.name}: a Parquet file that is damaged or cut short ({str(error)[:80]})") from None


def read_parquet(source: Source, hints: Hints) -> Iterator[Batch]:
    """A row's number stands for its line."""
    return interpret(_pages(source), source.name, hints)
