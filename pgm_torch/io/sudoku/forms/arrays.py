"""Arrays of digits, one-hot digits, pencilmarks or probabilities, in whichever shape they come."""

from collections.abc import Iterator
from math import isqrt
from typing import NamedTuple

import numpy as np

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.grids.symbols import OFFSETS, too_large, with_numbering
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES, Grid, Hints, NoPuzzles

_PUZZLES_TO_COMPARE = 256
# Probabilities in half precision sum to 1 only so nearly.
_ROUNDING_OF_SUMS = 0.02
_MAJORITY = 0.5


class Form(NamedTuple):
    size: int
    classes: int = 0
    """For flags or probabilities, how many a cell has: N, or N + 1 if the first stands for a blank. 0 for digits."""
    digits_first: bool | None = False
    """The flags' axis comes before the cells'. None if the shape does not tell."""
    offset: int = 0
    """What the file's numbering adds to a digit."""
    problem: str = ""
    """Why the shape alone cannot be trusted."""

    @property
    def numbers(self) -> int:
        """In one puzzle."""
        return self.size**2 * (self.classes or 1)


def _are_fractions(numbers: np.ndarray) -> np.ndarray:
    return (numbers > 0) & (numbers < 1)


def _flag_forms(shape: tuple[int, ...], size: int) -> Iterator[Form]:
    for classes in (size, size + 1):
        for cells in ((size, size), (size * size,)):
            last = (*cells, classes) in (shape, shape[1:])
            first = (classes, *cells) in (shape, shape[1:])
            if last or first:
                yield Form(size, classes, None if last and first else first)
    if size == 9 and len(shape) <= 2 and shape[-1] == size**3:
        yield Form(size, size)


def _doubt_about(shape: tuple[int, ...], sample: np.ndarray, hints: Hints) -> str:
    """Sixteen flat 4x4 puzzles have the shape of one 16x16 puzzle, but none of its larger digits."""
    width = shape[-1]
    side = isqrt(shape[-1])
    if hints.size or shape != (width, width) or width not in GRID_AREAS or not 0 < sample.max() <= side:
        return ""
    return f"these rows may be {width} {side}x{side} puzzles or the rows of a {width}x{width} one; give --size"


def find_form(shape: tuple[int, ...], sample: np.ndarray, name: str, hints: Hints) -> Form:
    """`sample` is the array's first numbers, which settle a shape that fits both digits and flags."""
    received = f"{sample.dtype} {list(shape)}"
    if len(shape) == 4 and 1 in (shape[1], shape[3]):  # A channel axis, as for convolutions.
        shape = (shape[0], *shape[2:]) if shape[1] == 1 else shape[:3]
    if sample.dtype.kind in "biuf" and shape and min(shape) >= 0:
        sizes = sorted(GRID_SIZES | {hints.size or 9}, key=lambda size: (size != hints.size, -size))
        square = [Form(size) for size in sizes if len(shape) in (2, 3) and shape[-2:] == (size, size)]
        flat = [Form(size) for size in sizes if len(shape) <= 2 and shape[-1] == size * size]
        is_told_to_be_flat = bool(flat) and flat[0].size == hints.size
        digits = flat if is_told_to_be_flat else square or flat
        flags = [form for size in sizes for form in _flag_forms(shape, size)]
        are_flags = sample.dtype == bool or (sample.any() and np.isin(sample, (0, 1)).all())
        are_probabilities = _are_fractions(sample).any() and not (sample > 1).any()
        if are_flags or are_probabilities:
            forms = flags or digits
        elif len(shape) > 2:
            forms = digits or flags
        else:
            forms = digits
        if forms:
            return forms[0]._replace(problem=_doubt_about(shape, sample, hints))
        side = shape[-1] if shape[-2:] == (shape[-1],) * 2 else isqrt(shape[-1])
        if len(shape) <= 3 and side > MAX_GRID_SIZE and shape[-1] in (side, side * side):
            raise NoPuzzles(f"{name}: {too_large(side)}")
    raise NoPuzzles(
        f"{name}: expected numbers of shape [B, N, N] or [B, N * N], "
        f"or one-hot or probabilities [B, N, N, N]; got {received}"
    )


def _misfits(flags: np.ndarray) -> int:
    """In one-hot flags [B, N, N, N], the cells with several digits and the boxes with a digit twice."""
    count, size = flags.shape[:2]
    height = max(height for height in range(1, isqrt(size) + 1) if size % height == 0)
    boxes = flags.reshape(count, size // height, height, height, size // height, size).sum((2, 4))
    return int((flags.sum(3) > 1).sum() + (boxes > 1).sum())


def array_numbering(hints: Hints, form: Form, numbers: np.ndarray, name: str) -> Hints:
    """The hints, with the numbering that an array's first puzzles show."""
    if form.classes:
        return hints
    first = numbers.reshape(-1, form.size, form.size)[:_PUZZLES_TO_COMPARE]
    return with_numbering(hints, first, name)


def with_offset(form: Form, hints: Hints) -> Form:
    return form if form.classes else form._replace(offset=OFFSETS[hints.numbering or "standard"])


def with_digit_axis(form: Form, numbers: np.ndarray) -> Form:
    """Settle where the digits' axis is. Rows and columns keep their rules either way, but boxes do not."""
    if form.digits_first is not None:
        return form
    cubes = numbers.reshape(-1, *[form.size] * 3)[:_PUZZLES_TO_COMPARE]
    if _are_fractions(cubes).any():
        first = np.isclose(cubes.sum(1, float), 1, _ROUNDING_OF_SUMS).all()
        last = np.isclose(cubes.sum(3, float), 1, _ROUNDING_OF_SUMS).all()
        if first != last:
            return form._replace(digits_first=bool(first))
    flags = cubes > _MAJORITY
    is_one_hot = flags.sum(1).max(initial=0) <= 1
    return form._replace(digits_first=bool(is_one_hot and _misfits(np.moveaxis(flags, 1, 3)) < _misfits(flags)))


def _decoded(digits: np.ndarray, marks: np.ndarray | None, others: dict[int, Grid]) -> Decoded:
    by_place = np.full(len(digits), None) if others else None
    for index, grid in others.items():
        by_place[index] = grid  # type: ignore[index]
    return Decoded(digits, marks, by_place)


def _by_cell(numbers: np.ndarray, form: Form) -> np.ndarray:
    """Flags or probabilities [B, numbers] as [B, N, N, classes]."""
    if form.digits_first:
        numbers = numbers.reshape(-1, form.classes, form.size**2).swapaxes(1, 2)
    return numbers.reshape(-1, form.size, form.size, form.classes)


def _as_probabilities(numbers: np.ndarray, form: Form) -> tuple[np.ndarray, dict[int, str]]:
    """Probabilities [B, N, N, N], and the faults of those that have any. A cell whose likeliest class is the blank
    gets equal probabilities."""
    values = _by_cell(numbers, form).astype(np.promote_types(numbers.dtype, np.float32))
    is_sound = (np.isfinite(values) & (values >= 0)).all(3) & values.any(3)
    problems = {}
    for index in np.flatnonzero(~is_sound.all((1, 2))).tolist():
        row, column = np.argwhere(~is_sound[index])[0]
        held = " ".join(f"{value:.3g}" for value in values[index, row, column])
        problems[index] = (
            f"the cell in row {row + 1}, column {column + 1} holds {held}; "
            "probabilities must be finite, not negative, and not all zero. Take the softmax of logits"
        )
    if form.classes > form.size:
        values[values.argmax(3) == 0] = 1 / form.size
    return values[..., -form.size :], problems


def as_grids(numbers: np.ndarray, form: Form) -> Decoded:
    numbers = numbers.reshape(-1, form.numbers)
    size = form.size
    if form.problem:
        return _decoded(np.zeros((len(numbers), size, size), np.uint8), None, {0: Grid(problem=form.problem)})
    lowest = 1 if form.offset < 0 else -1
    highest = size - form.offset
    sound = np.isin(numbers, (0, 1) if form.classes else np.arange(lowest, highest + 1))
    allowed = "0 or 1" if form.classes else f"{-form.offset} to {highest}"
    is_sound = np.asarray(sound.all(1))
    unsound = np.flatnonzero(~is_sound).tolist()
    others = {}
    if form.classes and numbers.dtype.kind == "f":
        probabilities, faults = _as_probabilities(numbers[unsound], form)
        problems = {unsound[index]: fault for index, fault in faults.items()}
        others = {index: Grid(bytes(size**2), probabilities=each) for index, each in zip(unsound, probabilities)}
    else:
        problems = {index: f"a cell holds {numbers[index, ~sound[index]][0]}; expected {allowed}" for index in unsound}
    others |= {index: Grid(problem=problem) for index, problem in problems.items()}
    values = np.where(is_sound[:, None], numbers, 0)
    if form.offset:
        values = np.where(is_sound[:, None], values.astype(np.int16) + form.offset, 0)
    values = values.clip(0).astype(np.uint8)
    if not form.classes:
        return _decoded(values.reshape(-1, size, size), None, others)
    flags = _by_cell(values, form)[..., -size:]
    if (flags.sum(3, dtype=np.uint8) > 1).any():
        return _decoded(np.zeros(flags.shape[:3], np.uint8), flags.astype(bool), others)
    return _decoded(flags @ np.arange(1, size + 1, dtype=np.uint8), None, others)


def as_answers(numbers: np.ndarray, form: Form) -> Decoded:
    """A network's scores for each digit, whether probabilities or logits, answer with the best."""
    if not form.classes or numbers.dtype.kind != "f":
        return as_grids(numbers, form)
    scores = _by_cell(numbers.reshape(-1, form.numbers), form)[..., -form.size :]
    has_a_best = scores.max(3) > scores.min(3)
    return Decoded(np.where(has_a_best, scores.argmax(3) + 1, 0).astype(np.uint8))
