"""The flags of the sudoku commands."""

from argparse import ArgumentParser, BooleanOptionalAction

from pgm_torch.cli.values import SCHEDULES, count_or_range, dimensions, number, whole_number

METHODS = ("exact", "sum-product", "max-product", "sequential", "randomized", "sinkhorn")
FORMATS = ("lines", "csv", "json", "jsonl", "npy", "parquet")
NUMBERINGS = ("standard", "zero-based", "plus-one")
DIFFICULTIES = ("naked", "hidden", "locked", "guessing")
BACKENDS = ("auto", "torch", "fused", "triton")
# Flags that go to the solver under their own names.
TUNING = (
    "rounds",
    "elimination",
    "decoding",
    "messages",
    "schedule",
    "damping",
    "tempering",
    "decimation",
    "tolerance",
    "restarts",
)
SOLVER_OPTIONS = ("method", "backend", "seed", "check_unique", "max_guesses", "proper", "finish", *TUNING)


def solve(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", help="puzzles, or - for standard input (default: generate some)")
    add("-o", "--output", metavar="FILE", help="write the answers here, not to standard output")
    add("--format", choices=FORMATS, help="default: by the output's suffix, or else lines")
    add("--resume", action="store_true", help="carry on an interrupted run to the same output")
    add("--count", type=whole_number(0), default=10_000, metavar="N", help="puzzles to generate (default: 10000)")
    add("--method", choices=METHODS, default="exact", help="how to solve (default: exact)")
    add("--chunk-size", type=whole_number(1), metavar="N", help="puzzles solved and saved at a time")

    add = parser.add_argument_group("ambiguous files").add_argument
    add("--column", help="the name of the column, key or array that holds the puzzles; or its number from 1")
    add(
        "--numbering",
        choices=NUMBERINGS,
        help="zero-based has digits from 0 and -1 for a blank; plus-one has digits from 2 and 1 for a blank",
    )
    add("--alphabet", help="the symbols in order, such as 1-9A-G, 0-9A-F or A-P")
    add("--size", type=whole_number(4), metavar="N", help="the grid's side; also for generated puzzles")
    add("--box", type=dimensions, metavar="HxW", help="a box's height and width, such as 2x3")

    add = parser.add_argument_group("variants").add_argument
    add("--diagonals", action=BooleanOptionalAction, default=False, help="both diagonals hold each digit once too")
    add("--regions", metavar="FILE", help="irregular regions for boxes: a grid of labels, or one for each puzzle")
    add("--extra-regions", metavar="FILE", help="more regions: grids of labels, with dots for the other cells")

    add = parser.add_argument_group("the exact method").add_argument
    add("--backend", choices=BACKENDS, default="auto", help="default: fused on the CPU, and triton on CUDA")
    add("--check-unique", action=BooleanOptionalAction, default=False, help="mark puzzles with several solutions")
    add("--max-guesses", type=whole_number(0), metavar="N", help="give up on a puzzle after N guesses")
    add(
        "--proper",
        action=BooleanOptionalAction,
        default=False,
        help="for probabilities: take the likeliest reading of the clues that has just one solution",
    )

    add = parser.add_argument_group("the probabilistic methods").add_argument
    add("--finish", action=BooleanOptionalAction, default=False, help="hand failures to the exact method")
    add("--compare", action="store_true", help="print a table of all methods, not the answers")
    add("--plot", metavar="PICTURE", help="draw the share solved and the broken units by round")
    add("--rounds", type=whole_number(0), metavar="N", help="the most rounds to run")
    add(
        "--elimination",
        choices=("none", "naked", "hidden", "locked"),
        help="what to settle first (default: hidden; locked for sum-product)",
    )
    add("--decoding", choices=("argmax", "relative"), help="how beliefs become a grid (default: relative)")
    add("--messages", choices=("auto", "exact", "bethe", "product", "sinkhorn"), help="the all-different form")
    add("--schedule", choices=SCHEDULES, help="the order of updates (default: sequential)")
    add("--damping", type=number(0, 1), help="the share of the old message that an update keeps")
    add("--tempering", type=number(0, 1), help="a power on every message")
    add("--decimation", type=whole_number(0), metavar="N", help="fix the surest cell every N rounds; 0: never")
    add("--restarts", type=whole_number(0), metavar="N", help="restart with nudged priors every N rounds; 0: never")
    add("--tolerance", type=number(0), help="how closely sinkhorn balances each unit")


def generate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="write the puzzles here, not to standard output")
    add("--format", choices=FORMATS, help="default: by the output's suffix, or else lines")
    add("--count", type=whole_number(0), default=10_000, metavar="N", help="puzzles to make (default: 10000)")
    add("--size", type=whole_number(4), metavar="N", help="the grid's side (default: 9)")
    add("--box", type=dimensions, metavar="HxW", help="a box's height and width, such as 2x3")
    add(
        "--clues",
        type=count_or_range,
        metavar="N",
        help="how many clues, such as 30 or 25-30 (default: as few as can be)",
    )
    add(
        "--difficulty",
        choices=DIFFICULTIES,
        help="the simplest logic that solves each puzzle: naked or hidden singles, locked candidates, or guessing",
    )
