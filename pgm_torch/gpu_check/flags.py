"""The flags of `pgm-torch check-gpu`."""

from argparse import ArgumentParser

from pgm_torch.cli.values import number, whole_number

_LONGEST_TIMEOUT = 1e6


def check_gpu(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "rows",
        nargs="*",
        metavar="ROW",
        help="The rows to run (default: all). A name's first word, such as kernel or sudoku, takes all that have it.",
    )
    add("--list", action="store_true", help="Show the rows' names, and run nothing.")
    add("-o", "--output", metavar="FILE", help="Also save the table in this file, after every row.")
    add(
        "--count",
        type=whole_number(1),
        default=10_000,
        metavar="N",
        help="How many sudokus to use (default: 10000). The other batches and the grid grow in proportion.",
    )
    add("--piece-size", type=whole_number(8), default=24, metavar="PX", help="A jigsaw piece's side (default: 24).")
    add(
        "--timeout",
        type=number(1, _LONGEST_TIMEOUT),
        default=120,
        metavar="SECONDS",
        help="Give up on a row after this long, and go on with the next (default: 120).",
    )
