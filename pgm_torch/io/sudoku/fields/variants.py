"""The rules that a record gives and that are applied: its regions, its cages, and the diagonals."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from math import isqrt
from typing import Any

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.fields.names import words_of
from pgm_torch.io.sudoku.fields.rules import is_off
from pgm_torch.io.sudoku.grids.maps import cage_area, is_map, parse_cages, parse_regions
from pgm_torch.io.sudoku.records import GRID_AREAS, Hints

# By the words of a field's own name.
_KINDS = {
    "region": "regions",
    "region map": "regions",
    "cage": "cages",
    "killer cage": "cages",
    "killercage": "cages",
    "cage sum": "cage_sums",
    "diagonal": "diagonals",
    "i diagonal": "diagonals",
}
_RULES = {"regions": "regions", "cages": "killer cages", "diagonals": "diagonals"}
_SWITCHED_ON = ("true", "yes", "1", "1.0")


@lru_cache(1 << 12)
def kind_of_rule(name: str) -> str | None:
    return _KINDS.get(" ".join(words_of(name.rpartition(".")[2])))


def _gives(kind: str, value: Any) -> bool:
    is_switched_on = not isinstance(value, list) and str(value).strip().lower() in _SWITCHED_ON
    if kind == "diagonals":
        return is_switched_on
    is_text_of_cages = kind != "regions" and isinstance(value, str) and not is_switched_on
    return (is_map(value) or is_text_of_cages) and not is_off(value)


def _rule_fields(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    for key, value in fields.items():
        kind = kind_of_rule(key)
        if kind and _gives(kind, value):
            yield kind, prefix + key, value
        elif isinstance(value, dict):
            yield from _rule_fields(value, f"{prefix}{key}.")


def has_own_map(fields: dict[str, Any]) -> bool:
    return any(kind != "diagonals" for kind, *_ in _rule_fields(fields))


class OwnRules:
    """One record's. A fault in them raises `InputError`, which names the field."""

    def __init__(self, fields: dict[str, Any], hints: Hints) -> None:
        found = list(_rule_fields(fields)) if hints.applies_rules else []
        self.names = {kind: name for kind, name, _ in found}
        self._values = {kind: value for kind, _, value in found}
        self._cells_from = hints.cells_from
        self._flags_give_regions = "regions" in hints.given_rules

    @property
    def applied(self) -> frozenset[str]:
        """In the words of `other_rules`."""
        return frozenset(_RULES[kind] for kind in self.names if kind in _RULES)

    def _parsed(self, kind: str, parse: Any, *arguments: Any) -> Any:
        try:
            return parse(self._values[kind], *arguments)
        except InputError as error:
            raise InputError(f"the field {self.names[kind]!r}: {error}") from None

    @cached_property
    def regions(self) -> list[int] | None:
        try:
            return self._parsed("regions", parse_regions, self._cells_from) if "regions" in self.names else None
        except InputError:
            if not self._flags_give_regions:
                raise
            return None

    def size_of_cages(self) -> int:
        """That of the grid which they fill, or else 9."""
        area = self._parsed("cages", cage_area, self._values.get("cage_sums"))
        return isqrt(area) if area in GRID_AREAS else 9

    def check(self) -> None:
        """For a record whose puzzle is unread, perhaps for a fault in its rules."""
        if not self.regions and "cages" in self.names:
            self.size_of_cages()

    def keywords(self, size: int) -> dict[str, Any]:
        """For `sudoku.solve`, with a flat list for each map."""
        found: dict[str, Any] = {"extra_regions": "diagonals"} if "diagonals" in self.names else {}
        if self.regions and len(self.regions) != size**2:
            raise InputError(
                f"the field {self.names['regions']!r} has {len(self.regions)} cells, and the puzzle {size**2}"
            )
        if self.regions:
            found["regions"] = self.regions
        if "cages" in self.names:
            sums = self._values.get("cage_sums")
            found["cages"], found["cage_sums"] = self._parsed("cages", parse_cages, sums, size, self._cells_from)
        elif "cage_sums" in self.names:
            raise InputError(f"the field {self.names['cage_sums']!r} has no field 'cages' beside it")
        return found
