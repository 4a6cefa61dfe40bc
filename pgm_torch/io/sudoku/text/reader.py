"""Plain text, from its first lines to batches."""

from collections.abc import Iterator
from itertools import chain

from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.fields.interpreter import interpret
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.text.parser import TextParser
from pgm_torch.io.sudoku.values.numbering import as_numbers, with_numbering
from pgm_torch.io.sudoku.values.prose import grids_in_prose
from pgm_torch.io.sudoku.values.symbols import Decoder

# The numbering is told from so many characters at the start.
_SAMPLED_CHARACTERS = 1 << 13


def read_text(blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Batch]:
    head = next(blocks, "")
    hints = with_numbering(hints, as_numbers(grids_in_prose(head[:_SAMPLED_CHARACTERS])), source)
    records = TextParser(source, hints, Decoder(hints, head)).parse(chain([head], blocks))
    return interpret(records, source, hints, joins_solutions=not hints.as_older_run)
