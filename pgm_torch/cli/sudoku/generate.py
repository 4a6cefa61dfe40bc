"""`pgm-torch sudoku generate`."""

from argparse import Namespace

from pgm_torch.cli.console import summarize
from pgm_torch.cli.sudoku.input import generated
from pgm_torch.io.output import check_outputs, write_whole
from pgm_torch.io.sudoku.writer import grid_lines


def run(options: Namespace) -> int:
    check_outputs([options.output], [options.config])
    puzzles = generated(options).puzzles
    with write_whole(options.output) as file:
        file.write(grid_lines(puzzles))
    clues = int((puzzles > 0).sum()) / max(len(puzzles), 1)
    facts = {"puzzles": len(puzzles), "mean_clues": clues, "device": "cpu"}
    summarize(options, f"{len(puzzles):,} puzzles with {clues:.1f} clues on average; device cpu", facts)
    return 0
