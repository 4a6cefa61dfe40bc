"""`pgm-torch sudoku generate`."""

from argparse import Namespace

from pgm_torch.cli.console import summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.sudoku.input import generated
from pgm_torch.io.output import check_outputs, write_whole
from pgm_torch.io.sudoku.writer import grid_lines

_SECONDS_EACH = 1e-4


def run(options: Namespace) -> int:
    check_outputs([options.output], [options.config])
    device = choose_device(options.device, options.count * _SECONDS_EACH)
    puzzles = generated(options, device).puzzles
    with write_whole(options.output) as file:
        file.write(grid_lines(puzzles))
    clues = int((puzzles > 0).sum()) / max(len(puzzles), 1)
    facts = {"puzzles": len(puzzles), "mean_clues": clues, "device": str(device)}
    summarize(options, f"{len(puzzles):,} puzzles with {clues:.1f} clues on average; device {device}", facts)
    return 0
