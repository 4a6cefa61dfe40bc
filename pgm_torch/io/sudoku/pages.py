"""Many records at once. They are held as parallel lists, since an object for each of a million would take seconds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

from pgm_torch.io.sudoku.records import Record


@dataclass(frozen=True)
class Page:
    """Each list has one entry for each record: the attribute of `Record` that stands in the same place."""

    lines: Sequence[int] = ()
    fields: Sequence[dict[str, Any]] = ()
    are_objects: Sequence[bool] = ()
    texts: Sequence[str] = ()
    rows: Sequence[list[str] | None] = ()
    problems: Sequence[str] = ()

    @staticmethod
    def of(records: Sequence[Record]) -> "Page":
        return Page(*zip(*records))

    @staticmethod
    def of_objects(first_line: int, objects: Sequence[dict[str, Any]], texts: Sequence[str] | None = None) -> "Page":
        """For JSON objects or Parquet rows that come one to a line."""
        count = len(objects)
        lines = range(first_line, first_line + count)
        return Page(lines, objects, [True] * count, texts or [""] * count, [None] * count, [""] * count)

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[Record]:
        return map(Record, self.lines, self.fields, self.are_objects, self.texts, self.rows, self.problems)

    def __getitem__(self, part: slice) -> "Page":
        return Page(*(values[part] for values in vars(self).values()))


def column_of(objects: Iterable[dict[str, Any]], key: str) -> list[Any]:
    """Each object's value for `key`, or None. This is twice as quick as a comprehension."""
    return list(map(dict.get, objects, repeat(key)))


def keys_of(objects: Sequence[dict[str, Any]]) -> list[str]:
    """Every key that any of the objects has, in the order in which they first appear."""
    if objects and set().union(*objects) == objects[0].keys():
        return list(objects[0])  # The usual case, and far quicker.
    return list(dict.fromkeys(chain.from_iterable(objects)))
