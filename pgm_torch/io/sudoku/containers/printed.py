"""What Python prints for a NumPy array or a tensor."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.containers.bundles import array_grids, read_columns
from pgm_torch.io.sudoku.records import PUZZLE, Hints

_CALL = r"[\w.]{0,12}(?:array|tensor)\("
_VALUE = r"(?:-?\d[\d.e+]*|True|False)"
# A call; or rows with no commas, within a second bracket or running over the end of a line.
PRINTED_START = re.compile(
    rf"\s*(\[?{_CALL}\s*\[|\[\s*\[[\[\s]*{_VALUE} +{_VALUE}|\[ *({_VALUE} +){{4,}}{_VALUE}\r?\n)"
)
_TOKEN = re.compile(rf"(?P<aside>{_CALL}|\w{{1,12}}=(?:\([^)]*\)|[^,)]*)|[,)]|#.*)|(?P<value>{_VALUE})|\.\.\.|\S")


def _nested_lists(text: str, source: str) -> list[Any]:
    open_lists: list[list[Any]] = [[]]
    for token in _TOKEN.finditer(text):
        if token["value"] and len(open_lists) > 1:
            open_lists[-1].append({"True": "1", "False": "0"}.get(token[0], token[0]))
        elif token[0] == "[":
            open_lists.append([])
        elif token[0] == "]" and len(open_lists) > 1:
            closed = open_lists.pop()
            open_lists[-1].append(closed)
        elif not token["aside"]:
            line = text.count("\n", 0, token.start()) + 1
            problem = f"holds {token[0]!r}"
            if token[0] == "...":
                problem = "leaves cells out (...); save it with numpy.save or torch.save"
            raise InputError(f"{source}:{line}: the printed array {problem}")
    if len(open_lists) > 1:
        raise InputError(f"{source}: the printed array is cut short")
    return open_lists[0]


def read_printed(text: str, source: str, hints: Hints) -> Iterator[Batch]:
    """Any number of arrays. A puzzle's number in the file stands for its line."""
    number = 1
    for values in _nested_lists(text, source):
        try:
            array = np.array(values, float)
        except ValueError:
            raise InputError(
                f"{source}:{number}: a printed array whose rows differ in length, or are no numbers"
            ) from None
        grids = array_grids(array, source, hints)
        yield from read_columns({PUZZLE: grids}, number, source, hints)
        number += len(grids.digits)
