"""Where nothing has a name, a solution may follow its puzzle as if it were the next record. This joins the two."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from pgm_torch.io.sudoku.fields.names import is_title_of_answers, words_of
from pgm_torch.io.sudoku.grids.bulk import may_be_full
from pgm_torch.io.sudoku.grids.values import GridReader, outline
from pgm_torch.io.sudoku.records import PUZZLE, Grid, Record, answer_name
from pgm_torch.io.sudoku.tables import Origin, RecordTable, Table


def _grid_of(record: Record) -> Grid:
    return Grid() if record.is_object else outline(record.fields.get(PUZZLE)) or Grid()


def _is_titled_as_answer(record: Record, grid: Grid) -> bool:
    """A longer title, such as "Unique solution", may also stand above a puzzle."""
    is_whole = grid.is_full or len(words_of(record.text)) == 1
    return not record.is_object and is_whole and is_title_of_answers(record.text)


def _joined(records: list[Record], origin: Origin) -> list[Record]:
    """A grid is an answer if it keeps most of the clues, if its title says so, or if that is the file's pattern."""
    grids = list(map(_grid_of, records))
    pairs = [(puzzle, grid) for puzzle, grid in pairwise(grids) if puzzle.has_blanks and grid.is_full]
    most_have_one = 2 * len(pairs) > sum(grid.has_blanks for grid in grids)
    is_pattern = most_have_one and any(grid.answers(puzzle) for puzzle, grid in pairs)
    reader, joined, puzzle, count = GridReader(origin.hints), list[Record](), Grid(), 0
    for record, grid in zip(records, grids):
        is_in_place = grid.is_full and grid.size == puzzle.size and puzzle.has_blanks and not count
        is_answer = grid.answers(puzzle) or (is_in_place and is_pattern and not grid.is_map)
        is_answer = is_answer or (puzzle.has_blanks and _is_titled_as_answer(record, grid))
        if is_answer and answer_name(0) not in record.fields:
            answer = reader.answer(record.fields[PUZZLE], puzzle)
            joined[-1] = joined[-1]._replace(fields=joined[-1].fields | {answer_name(count): answer})
            count += 1
            continue
        if is_in_place:
            origin.hints.remarks.note(
                f"{origin.name}: a full grid that lacks the clues of the puzzle before it is taken as another "
                "puzzle; under a title such as 'Solution' it would be judged as an answer"
            )
        joined.append(record)
        puzzle, count = grid, sum(answer_name(number) in record.fields for number in range(len(record.fields)))
    return joined


def _may_hold_answers(table: Table, after: Table | None) -> bool:
    if PUZZLE not in table.columns or table.are_objects().any():
        return False
    are_full = may_be_full(table.columns[PUZZLE])
    if isinstance(table, RecordTable):
        return bool(are_full.any()) or any(map(is_title_of_answers, table.stored.texts))
    is_after_a_puzzle = after is not None and _grid_of(after[-1:].records()[0]).has_blanks if are_full[0] else False
    return bool(are_full.any()) and (is_after_a_puzzle or not are_full.all())


def with_solutions_joined(tables: Iterable[Table]) -> Iterator[Table]:
    held: Table | None = None
    for table in tables:
        if table.origin.hints.joins_solutions and _may_hold_answers(table, held):
            records = [*(held[-1:].records() if held else ()), *table.records()]
            held = held[:-1] if held else None
            table = RecordTable.of(table.origin, _joined(records, table.origin))
        if held:
            yield held
        held = table
    if held:
        yield held
