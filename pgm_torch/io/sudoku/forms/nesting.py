"""Finding the records in a JSON value, which may wrap them in lists, group them, or store them as columns."""

from itertools import chain
from typing import Any

from pgm_torch.io.sudoku.fields.leaves import is_chat, leaves
from pgm_torch.io.sudoku.fields.names import blur_numbers, mentions_answers, rank_as_puzzle
from pgm_torch.io.sudoku.fields.roles import Shape, group_columns
from pgm_torch.io.sudoku.fields.rules import (
    OwnRules,
    has_own_map,
    is_sound_map,
    kind_of_rule,
    may_name_rules,
    other_rules,
)
from pgm_torch.io.sudoku.forms.text import grids_in_lines
from pgm_torch.io.sudoku.grids.values import cells_in, is_rows, is_single, outline, rows_as_lines
from pgm_torch.io.sudoku.records import GRID_AREAS, PUZZLE, Grid, Hints, Record, answer_name

# So many of a column's first records may be damaged without hiding that it holds grids.
_RECORDS_LOOKED_AT = 8


def _first_grid(records: list[Record]) -> Grid | None:
    """A puzzle, if the first records have any; or else a full grid."""
    for record in records[:_RECORDS_LOOKED_AT]:
        if has_own_map(record.fields):
            return Grid(bytes(81))
        grids = [grid for value in leaves(record.fields).values() if (grid := outline(value)) is not None]
        if grids:
            return min(grids, key=lambda grid: grid.is_full)
    return None


def _is_one_value(value: Any) -> bool:
    """A list of nine lines may be a grid's rows, but a list of ninety is ten grids."""
    if not is_single(value):
        return False
    if not isinstance(value, list) or not value or not is_rows(value):
        return True
    width = max(map(len, value))
    return width not in GRID_AREAS and len(value) < 2 * width


def is_row_of_a_grid(value: Any) -> bool:
    """Lines of such lists make grids together. A list of 16 or 36 cells may also be a small grid by itself."""
    return (
        isinstance(value, list) and bool(value) and is_rows([value]) and not cells_in(value[0]) and not is_rows(value)
    )


def _holds_a_puzzle(name: str, value: Any) -> bool:
    if is_chat(value) or kind_of_rule(name):
        return not kind_of_rule(name)
    grid = outline(value) if _is_one_value(value) else None
    return grid is not None and (rank_as_puzzle(name) is not None or not (grid.is_full or mentions_answers(name)))


def _lists_puzzles(name: str, value: Any) -> bool:
    return isinstance(value, list) and not _is_one_value(value) and _holds_a_puzzle(name, value[0])


def _has_one_puzzle(fields: dict[str, Any], with_puzzles: list[str], in_list: bool) -> bool:
    """For an object in which no key is named for the puzzle."""
    has_ids = sum(blur_numbers(name) == blur_numbers(with_puzzles[0]) for name in fields) > 1  # Such as "p1" and "p2".
    if has_ids or in_list:
        return not has_ids
    if any(_lists_puzzles(name, value) for name, value in fields.items()):
        return False
    return len({outline(fields[name]) for name in with_puzzles}) == 1


def _is_one_rule(name: str, value: Any) -> bool:
    """As opposed to a column with a map or a list of cages for each puzzle."""
    if kind_of_rule(name) == "cages":
        return isinstance(value, dict) or any(isinstance(cage, dict) for cage in value)
    return kind_of_rule(name) == "regions" and is_sound_map(value)


def _is_split_frame(fields: dict[str, Any]) -> bool:
    """As pandas writes one with orient="split". Its names are needed only if a column gives rules."""
    names, rows = fields.get("columns"), fields.get("data")
    if not isinstance(names, list) or not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        return False
    return any(may_name_rules(str(name)) or kind_of_rule(str(name)) for name in names)


def _with_fields(record: Record, more: dict[str, Any]) -> Record:
    """A name that the record has already gets a number."""
    fields = dict(record.fields)
    for name, value in more.items():
        fields[f"{name}_2" if name in fields else name] = value
    is_object = record.is_object or any(other_rules(more, Hints())[:2]) or has_own_map(more)
    return record._replace(fields=fields, text="", is_object=is_object)


class Nesting:
    """For the values of one file. The records' lines are left at 0."""

    def __init__(self, hints: Hints) -> None:
        self._hints = hints
        self._asked = None if hints.column is None else str(hints.column)
        self.has_taken_column = False
        """`--column` named a collection, so the records need not have a field of that name."""
        self._keys_of_records: set[tuple[str, ...]] = set()

    def are_records(self, values: list[Any]) -> bool:
        """Whether each of the members of a list is one object with a puzzle's fields."""
        if set(map(type, values)) != {dict}:
            return False
        examples = dict(zip(map(tuple, values), values))
        return all(self._is_record(fields, in_list=True) for fields in examples.values())

    def records(self, value: Any, in_list: bool = False) -> list[Record]:
        if isinstance(value, dict) and _is_split_frame(value):
            return [Record(0, dict(zip(map(str, value["columns"]), row)), True) for row in value["data"]]
        if isinstance(value, dict):
            return [Record(0, value, True)] if self._is_record(value, in_list) else self._of_object(value, in_list)
        if is_chat(value):
            return [Record(0, {"messages": value}, True)]
        if value == [] and not in_list:
            return []
        if value is None and self._keys_of_records:
            return [Record(0, {}, True)]
        if _is_one_value(value):
            return [Record(0, {PUZZLE: value})]
        if is_rows(value) and not self._is_pair(value, in_list):
            return [Record(0, {PUZZLE: grid}) for grid in grids_in_lines(rows_as_lines(value), self._hints)]
        if self._is_pair(value, in_list):
            puzzle, answer = sorted(value, key=lambda member: (outline(member) or Grid()).is_full)
            return [Record(0, {PUZZLE: puzzle, answer_name(0): answer})]
        return list(chain.from_iterable(self.records(member, in_list=True) for member in value))

    def _is_pair(self, members: list[Any], in_list: bool) -> bool:
        if not in_list or len(members) != 2 or not all(map(_is_one_value, members)):
            return False
        first, second = map(outline, members)
        if first is None or second is None:
            return False
        return second.answers(first) or first.answers(second) or (first.has_blanks and second.is_full)

    def _is_record(self, fields: dict[str, Any], in_list: bool) -> bool:
        """Whether an object holds one puzzle, and is no collection."""
        if tuple(fields) in self._keys_of_records:
            return True
        named = [name for name in fields if rank_as_puzzle(name) is not None]
        if self._asked in fields:
            named = [self._asked]
        with_puzzles = [name for name, value in fields.items() if _holds_a_puzzle(name, value)]
        is_collection = any(isinstance(fields[name], list) and not _is_one_value(fields[name]) for name in named)
        if not set(named).isdisjoint(with_puzzles) or (has_own_map(fields) and in_list and not is_collection):
            is_record = True
        elif not with_puzzles or any(_first_grid(self.records(fields[name])) for name in named):
            is_record = False
        else:
            is_record = _has_one_puzzle(fields, with_puzzles, in_list)
        if is_record:
            self._keys_of_records.add(tuple(fields))
        return is_record

    def _of_object(self, fields: dict[str, Any], in_list: bool) -> list[Record]:
        parts = {name: self.records(value) for name, value in fields.items() if not kind_of_rule(name)}
        firsts = {name: _first_grid(records) for name, records in parts.items()}
        kinds = {blur_numbers(name) for name, first in firsts.items() if first is not None}
        with_grids = [name for name in fields if blur_numbers(name) in kinds]
        has_collections = any(not _is_one_value(fields[name]) and len(parts[name]) > 1 for name in with_grids)
        has_ids = len(with_grids) > len(kinds)
        is_empty_set = any(value == [] and rank_as_puzzle(name) is not None for name, value in fields.items())
        if is_empty_set and not with_grids and not in_list:
            return []
        if not with_grids or (in_list and not has_collections and not has_ids):
            return [Record(0, fields, True)]

        columns = {}
        for name, value in fields.items():
            if name in with_grids:
                columns[name] = Shape(len(parts[name]), firsts[name] or Grid())
            elif isinstance(value, list | dict) and has_collections and not _is_one_rule(name, value):
                columns[name] = Shape(len(value), None)
        asked = self._asked if self._asked in with_grids else None
        if asked and not parts[asked][0].is_object:
            self.has_taken_column = True
        groups = group_columns(columns, asked)
        if not groups:
            return [Record(0, fields, True)]
        if len(groups) == 1 and not has_collections and not has_ids and not self.has_taken_column:
            return [Record(0, fields, True)]

        found: list[Record] = []
        for name, companions in groups.items():
            beside = {
                other: self._members(fields[other], parts.get(other, []), other in with_grids) for other in companions
            }
            if len(parts[name]) == 1 and len(groups) > 1:
                beside = {"id": [name]} | beside
            if len(groups) > 1 and self._hints.names_groups and (len(parts[name]) > 1 or has_collections):
                beside = {"group": [name] * len(parts[name])} | beside
            for other in [
                other for other in fields if other not in (*beside, *groups) and self._rules_all(other, fields[other])
            ]:
                beside[other] = [fields[other]] * len(parts[name])
            for index, record in enumerate(parts[name]):
                found.append(_with_fields(record, {other: values[index] for other, values in beside.items()}))
        return found

    def _rules_all(self, name: str, value: Any) -> bool:
        """Whether a field of an object that wraps records gives them a rule."""
        if not may_name_rules(name) and (not isinstance(value, dict) or not any(map(may_name_rules, value))):
            return False
        is_rule = bool(OwnRules({name: value}, self._hints).names) or any(other_rules({name: value}, self._hints)[:2])
        return self._hints.applies_rules and is_rule

    def _members(self, column: Any, records: list[Record], holds_grids: bool) -> list[Any]:
        if holds_grids:
            return [record.fields if record.is_object else record.fields[PUZZLE] for record in records]
        return list(column.values()) if isinstance(column, dict) else column
