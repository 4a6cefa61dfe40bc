"""A block of text as an array of bytes, so that its regular lines can be parsed all at once."""

from collections.abc import Iterator
from string import ascii_letters, digits

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pgm_torch.io.output import encode
from pgm_torch.io.sudoku.texts import byte_set, decode_text
from pgm_torch.io.sudoku.values.symbols import NINE_BY_NINE, NOT_A_CELL

# Shorter runs of regular lines are quicker one by one.
_SHORTEST_RUN = 16
SHORTEST_BLOCK = 82 * _SHORTEST_RUN
IS_ALPHANUMERIC = byte_set((ascii_letters + digits).encode())


def as_grids(characters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """uint8 characters [K, 81] as digits [K, 9, 9], and whether they are all cells [K]."""
    grids = characters - np.uint8(ord("0"))
    grids *= (characters != ord(".")).view(np.uint8)
    if grids.max(initial=0) <= 9:  # Arithmetic is five times as fast as a table, and does for the usual blanks.
        return grids.reshape(-1, 9, 9), np.ones(len(grids), bool)
    grids = np.frombuffer(characters.tobytes().translate(NINE_BY_NINE), np.uint8).reshape(-1, 9, 9)
    return grids, (grids != NOT_A_CELL).all((1, 2))


def long_runs(regular: np.ndarray) -> list[slice]:
    """The runs of records that are `regular` [L], and that are long enough to gain by a shortcut."""
    runs = np.flatnonzero(np.diff(regular, prepend=False, append=False)).reshape(-1, 2)
    return [slice(first, stop) for first, stop in runs[runs[:, 1] - runs[:, 0] >= _SHORTEST_RUN].tolist()]


def full_among_puzzles(grids: np.ndarray) -> np.ndarray:
    """bool [K]: the full ones of grids [K, 9, 9], unless all are full. Each may be the solution of the one before."""
    # Nearly every puzzle has a blank in its first row, and testing that alone is far quicker.
    is_full = np.asarray(grids[:, 0].all(1))
    is_full[is_full] = grids[is_full].all((1, 2))
    return is_full & ~is_full.all()


class Lines:
    """L whole lines. Their *breaks* are the places of line ends and of `delimiter`, or else of all white space."""

    def __init__(self, block: str, delimiter: str | None = None) -> None:
        self.data = encode(block)
        self.raw = raw = np.frombuffer(self.data, np.uint8)
        if delimiter is None:
            self.breaks = np.flatnonzero(raw <= ord(" "))
        else:
            self.breaks = np.flatnonzero((raw == ord("\n")) | (raw == ord(delimiter)))
        self.ends = self.breaks[raw[self.breaks] == ord("\n")]
        self.starts = np.concatenate([[0], self.ends[:-1] + 1])

    def __len__(self) -> int:
        return len(self.ends)

    def line_of(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends, places)

    def find(self, character: str) -> np.ndarray:
        return np.flatnonzero(self.raw == ord(character)) if ord(character) in self.data else np.zeros(0, int)

    def grids_at(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`as_grids` of the 81 characters from each place."""
        return as_grids(sliding_window_view(self.raw, 81)[starts.clip(0, len(self.raw) - 81)])

    def span(self, first: int, stop: int) -> slice:
        """The bytes of some lines."""
        return slice(self.starts[first], self.ends[stop - 1] + 1) if first < stop else slice(0)

    def split(self, regular: np.ndarray) -> Iterator[slice | str]:
        """The numbers of long runs of lines that are `regular` [L], and the text between them."""
        done = 0
        for run in long_runs(regular):
            yield decode_text(self.data[self.span(done, run.start)])
            yield run
            done = run.stop
        yield decode_text(self.data[self.span(done, len(self))])
