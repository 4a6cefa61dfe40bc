"""Slow, plain answers that share no code with the package."""

import itertools
import math

import numpy as np
import torch

# Wu's figure 15, and Ananthagopal's figure 22, with the solutions that the papers print.
WU = "...7..8....6....31.4...2....24.7.....1..3..8.....6.29....8...7.86....5....2..6..."
ANANTHAGOPAL = "...59281.2.4.73....5..1...3.321...9..4.9.7.3..6...514.1...4..2....35.9.7.95728..."
ANANTHAGOPAL_SOLVED = "673592814214873659958416273532184796841967532769235148187649325426351987395728461"
# A puzzle in whose search two digits come to need the same cell.
NEEDS_CONTESTED_CELLS = "000000000000000001002034000000005340010600000070000200000720000003000000800100005"


def grid(text):
    size = math.isqrt(len(text))
    return torch.tensor([int(char, 36) for char in text.replace(".", "0")], dtype=torch.uint8).view(size, size)


def sudoku_units(height, width):
    size = height * width
    units = {}
    for r, c in itertools.product(range(size), repeat=2):
        for key in (("row", r), ("column", c), ("box", r // height, c // width)):
            units.setdefault(key, []).append(r * size + c)
    return list(units.values())


def clashes(puzzle, box):
    cells = puzzle.flatten().tolist()
    clues = [[cells[i] for i in unit if cells[i]] for unit in sudoku_units(*box)]
    return any(len(set(each)) < len(each) for each in clues)


def solves(solution, puzzle, box):
    full = bool(((solution >= 1) & (solution <= len(puzzle))).all())
    return full and not clashes(solution, box) and bool(((puzzle == 0) | (puzzle == solution)).all())


def count_by_backtracking(puzzle, box, limit):
    if clashes(puzzle, box):
        return 0
    cells, digits, units = puzzle.flatten().tolist(), set(range(1, len(puzzle) + 1)), sudoku_units(*box)
    peers = [{j for unit in units if i in unit for j in unit} for i in range(len(cells))]

    def count(wanted):
        options = [(digits - {cells[j] for j in peers[i]}, i) for i in range(len(cells)) if not cells[i]]
        if not options:
            return 1
        candidates, cell = min(options, key=lambda option: len(option[0]))
        found = 0
        for cells[cell] in candidates:
            found += count(wanted - found)
            if found == wanted:
                break
        cells[cell] = 0
        return found

    return count(limit)


def solutions_under(marks, units, limit):
    """Up to `limit` flat grids that keep to candidates [N, N, N], with no digit twice in any of `units`."""
    allowed = [set((np.flatnonzero(cell) + 1).tolist()) for row in marks for cell in row]
    peers = [{j for unit in units if i in unit for j in unit} for i in range(len(allowed))]
    cells, found = [0] * len(allowed), []

    def extend():
        options = [(allowed[i] - {cells[j] for j in peers[i]}, i) for i in range(len(cells)) if not cells[i]]
        if not options:
            found.append(cells.copy())
            return
        candidates, cell = min(options, key=lambda option: len(option[0]))
        for cells[cell] in candidates:
            if len(found) < limit:
                extend()
        cells[cell] = 0

    extend()
    return found


def joint(cardinalities, factors):
    """The log weight of every assignment, from (scope, log table) pairs."""
    states = torch.meshgrid(*map(torch.arange, cardinalities), indexing="ij")
    return sum(table[tuple(states[v] for v in scope)] for scope, table in factors)


def marginal(log_joint, variable):
    return (
        log_joint.flatten()
        .softmax(0)
        .view_as(log_joint)
        .movedim(variable, 0)
        .reshape(log_joint.shape[variable], -1)
        .sum(1)
    )


def placed(result):
    return sorted(piece for board in result.boards for piece in board.pieces.flatten().tolist() if piece >= 0)


def mixed_batch(box, count, blanks, seed=0):
    """Shuffled patterned grids with cells blanked, and in every other one a random clue put back."""
    height, width = box
    size, rng = height * width, np.random.default_rng(seed)
    r, c = np.indices((size, size))
    full = (r % height * width + r // height + c) % size
    puzzles = np.stack([(rng.permutation(size)[full] + 1) * (rng.random(full.shape) > blanks) for _ in range(count)])
    for puzzle in puzzles[::2]:
        row, col = rng.integers(size, size=2)
        free = np.setdiff1d(np.arange(1, size + 1), [*puzzle[row], *puzzle[:, col]])
        puzzle[row, col] = rng.choice(free) if len(free) else 1
    return torch.tensor(puzzles, dtype=torch.uint8)


# A network in most of the ways that BIF allows.
CLINIC = """// A clinic
network "small clinic" { property url = http://example.org/{x} ; }
variable age { type discrete [ 3 ] { <7.5, 12+, a/b }; property position = (1, 2) ; }
variable "ill" {
  property "note; with a semicolon";
  type discrete[2] { "yes" "no" };
}
variable test { type discrete [ 2 ] { very high, low }; }
probability ( test | ill, age ) {  /* rows in
  any order */
  (no, a/b) 0.3, 0.7;
  default 0.5, 0.5;
  (yes, <7.5) 0.9 1e-1;
}
probability ( age ) { table 0.2, 0.3, 0.5; }
probability ( "ill" "age" ) { table 0.1 0.2 0.4 0.9 0.8 0.6; }
"""
CLINIC_JOINT = torch.einsum(
    "a,ai,ait->ait",
    torch.tensor([0.2, 0.3, 0.5]),
    torch.tensor([[0.1, 0.9], [0.2, 0.8], [0.4, 0.6]]),
    torch.tensor([[[0.9, 0.1], [0.5, 0.5]], [[0.5, 0.5], [0.5, 0.5]], [[0.5, 0.5], [0.3, 0.7]]]),
).double()
