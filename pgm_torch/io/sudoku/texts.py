"""Many short texts as spans of one array of bytes, so that a million can be cut and joined with no Python loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_letters, digits

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pgm_torch.io.output import encode


def decode_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def byte_set(characters: bytes) -> np.ndarray:
    """bool [256]."""
    return np.isin(np.arange(256), list(characters))


IS_ALPHANUMERIC = byte_set((ascii_letters + digits).encode())


@dataclass(frozen=True)
class Texts:
    raw: np.ndarray
    """uint8, and never empty."""
    starts: np.ndarray
    lengths: np.ndarray

    @staticmethod
    def of(texts: Sequence[str]) -> "Texts":
        whole = "".join([*texts, "\n"])
        # Encoding each text is slow, and is only needed where a character may take several bytes.
        lengths = np.array(list(map(len, texts if whole.isascii() else map(encode, texts))), int)  # type: ignore[arg-type]
        return Texts(np.frombuffer(encode(whole), np.uint8), lengths.cumsum() - lengths, lengths)

    @staticmethod
    def of_lines(data: bytes) -> "Texts":
        raw = np.frombuffer(data or b" ", np.uint8)
        ends = np.flatnonzero(raw == ord("\n"))
        lengths = np.diff(ends, prepend=-1) - 1
        return Texts(raw, ends - lengths, lengths)

    @staticmethod
    def of_rows(rows: np.ndarray) -> "Texts":
        """From uint8 [L, width]."""
        return Texts(rows.ravel(), np.arange(0, rows.size, rows.shape[1]), np.full(len(rows), rows.shape[1]))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Texts":
        return Texts(self.raw, self.starts[chosen], self.lengths[chosen])

    def tolist(self) -> list[str]:
        if not len(self):
            return []
        first = int(self.starts.min())
        data = self.span().tobytes()
        spans = zip((self.starts - first).tolist(), self.lengths.tolist())
        return [decode_text(data[start : start + length]) for start, length in spans]

    def span(self) -> np.ndarray:
        """The bytes from the first text to the last, with whatever lies between them."""
        return self.raw[self.starts.min() : (self.starts + self.lengths).max()] if len(self) else self.raw[:0]

    def windows(self, width: int) -> np.ndarray:
        """[L, width]: the bytes from each text's start. Evenly spaced texts need no copy."""
        if len(self.raw) < width:
            return np.zeros((len(self), width), np.uint8)
        windows, steps = sliding_window_view(self.raw, width), np.diff(self.starts)
        if len(steps) and 0 < steps.min() == steps.max() and self.starts[-1] < len(windows):
            return windows[self.starts[0] :: steps[0]][: len(self)]
        return windows[self.starts.clip(max=len(windows) - 1)]

    def first_bytes(self) -> np.ndarray:
        """Those of empty texts mean nothing."""
        return self.raw.take(self.starts, mode="clip")

    def only(self, kept: np.ndarray) -> "Texts":
        """With the others empty."""
        return Texts(self.raw, self.starts, np.where(kept, self.lengths, 0))

    def strip(self, characters: bytes) -> "Texts":
        is_padding = byte_set(characters)
        starts = self.starts
        lengths = self.lengths
        while (padded := is_padding[self.raw.take(starts, mode="clip")] & (lengths > 0)).any():
            starts = starts + padded
            lengths = lengths - padded
        while (padded := is_padding[self.raw[starts + lengths - 1]] & (lengths > 0)).any():
            lengths = lengths - padded
        return Texts(self.raw, starts, lengths)


def as_lines(columns: Sequence[Texts], delimiter: str = ",", end: str = "\n") -> bytes:
    """Equally long columns side by side."""
    widths = np.sum([column.lengths + 1 for column in columns], 0)
    ends = widths.cumsum()
    lines = np.full(widths.sum(), ord(delimiter), np.uint8)
    places = ends - widths
    lines[ends - 1] = ord(end)
    for column in columns:
        # Texts of one length are copied at once, as rows of a window that slides over the bytes.
        for length in (np.flatnonzero(np.bincount(column.lengths)[1:]) + 1).tolist():
            chosen = slice(None) if column.lengths.min() == column.lengths.max() else column.lengths == length
            texts = column[chosen].windows(length)
            sliding_window_view(lines, length, writeable=True)[places[chosen]] = texts
        places = places + column.lengths + 1
    return lines.tobytes()
