"""`pgm-torch sudoku generate`."""

import io
from argparse import Namespace

from pgm_torch.cli.console import summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.sudoku.answers import output_format
from pgm_torch.cli.sudoku.input import generate_batch
from pgm_torch.io.output import check_outputs, write_whole
from pgm_torch.io.sudoku.writers.formats import array_bytes
from pgm_torch.io.sudoku.writers.grids import grid_lines
from pgm_torch.io.sudoku.writers.tables import json_lines

_SECONDS_EACH = 1e-4


def run(options: Namespace) -> int:
    check_outputs([options.output], [options.config])
    device = choose_device(options.device, options.count * _SECONDS_EACH)
    form = output_format(options)
    batch = generate_batch(options, device=device, clues=options.clues, difficulty=options.difficulty)
    puzzles = batch.puzzles
    if form.kind == "npy":
        parts = array_bytes(puzzles)
    elif form.kind in ("lines", "csv"):  # Lines are also a table of one column.
        parts = grid_lines(puzzles)
    else:
        parts = json_lines(batch, {})
    with write_whole(options.output) as file:
        form.finish(io.BytesIO(parts), file)
    clues = int((puzzles > 0).sum()) / max(len(puzzles), 1)
    facts = {"puzzles": len(puzzles), "mean_clues": clues, "device": str(device)}
    summarize(options, f"{len(puzzles):,} puzzles with {clues:.1f} clues on average; device {device}", facts)
    return 0
