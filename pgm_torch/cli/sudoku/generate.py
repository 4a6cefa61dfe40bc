"""`pgm-torch sudoku generate`."""

import io
from argparse import Namespace

import numpy as np

from pgm_torch.cli.console import summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.sudoku.answers import output_format
from pgm_torch.cli.sudoku.input import Rules, generate_batch
from pgm_torch.io.output import check_outputs, write_whole
from pgm_torch.io.sudoku.tables import Batch
from pgm_torch.io.sudoku.texts import Texts
from pgm_torch.io.sudoku.writers.formats import array_bytes, grid_lines, puzzle_texts
from pgm_torch.io.sudoku.writers.tables import csv_rows, json_lines
from pgm_torch.sudoku.geometry import choose_box

_SECONDS_EACH = 1e-4


def _fields_of_rules(options: Namespace, rules: Rules, batch: Batch) -> dict[str, Texts]:
    """Those from which `sudoku solve` takes each record's rules."""
    fields = {"diagonals": Texts.of(["true"] * len(batch))} if options.diagonals else {}
    if (maps := rules.of_flags(batch.size, np.arange(len(batch))).get("regions")) is not None:
        fields["regions"] = puzzle_texts(np.broadcast_to(maps + 1, batch.puzzles.shape).astype(np.uint8), "")
    return fields


def run(options: Namespace) -> int:
    check_outputs([options.output], [options.config, options.regions, options.extra_regions])
    device = choose_device(options.device, options.count * _SECONDS_EACH)
    form = output_format(options)
    rules = Rules(options)
    batch = generate_batch(options, rules, device=device, clues=options.clues, difficulty=options.difficulty)
    puzzles, fields = batch.puzzles, _fields_of_rules(options, rules, batch)
    is_box_unusual = options.box and tuple(options.box) != choose_box(batch.size, None)
    if form.keeps_text and (options.extra_regions or is_box_unusual):
        warn("the records do not hold --extra-regions or --box; give the same flags to solve them")
    if form.kind == "npy":
        parts = array_bytes(puzzles)
    elif form.kind == "lines" or (form.kind == "csv" and not fields):  # Lines are also a table of one column.
        parts = grid_lines(puzzles)
    else:
        parts = csv_rows(batch, fields, {}, True) if form.kind == "csv" else json_lines(batch, fields)
    with write_whole(options.output) as file:
        form.finish(io.BytesIO(parts), file)
    clues = int((puzzles > 0).sum()) / max(len(puzzles), 1)
    facts = {"puzzles": len(puzzles), "mean_clues": clues, "device": str(device)}
    summarize(options, f"{len(puzzles):,} puzzles with {clues:.1f} clues on average; device {device}", facts)
    return 0
