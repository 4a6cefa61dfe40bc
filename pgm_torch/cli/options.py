"""Every command, and the options of those for sudokus, UAI models and benchmarks."""

import os
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pgm_torch.cli import jigsaw_options as jigsaw
from pgm_torch.cli.flags import dimensions, number, whole_number

SUDOKU_METHODS = ("exact", "sum-product", "max-product", "sequential", "randomized", "sinkhorn")
# Each section, and the module of `pgm_torch.cli.benchmarks` that has it.
BENCHMARKS = {
    **dict.fromkeys(["fused", "fused-avx2", "torch-backend", "big-grids", "files", "methods", "easy-rate"], "sudokus"),
    **dict.fromkeys(["ising", "scaling", "uai"], "engine"),
    **dict.fromkeys(["operators", "matmul-share"], "operators"),
    **dict.fromkeys(["auto", "other-solvers", "bp", "bags", "large", "piece-size", "tybon", "gaps"], "jigsaws"),
}
_SCHEDULES = ("flooding", "sequential", "random")


class Command(NamedTuple):
    summary: str
    driver: str
    """The module of this package whose `run` does the work."""
    add_options: Callable[[ArgumentParser], None]


def _sudoku_solve(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", help="puzzles, or - for standard input (default: generate some)")
    add("-o", "--output", metavar="FILE", help="write the answers here, not to standard output")
    add("--format", choices=("lines", "csv"), help="default: csv if the output ends in .csv, else lines")
    add("--resume", action="store_true", help="carry on an interrupted run to the same output")
    add("--count", type=whole_number(0), default=10_000, help="puzzles to generate (default: 10000)")
    add("--method", choices=SUDOKU_METHODS, default="exact", help="default: exact")
    add("--chunk-size", type=whole_number(1), metavar="N", help="puzzles solved and saved at a time")

    add = parser.add_argument_group("ambiguous files").add_argument
    add("--column", help="the table's puzzle column: its name, or its number from 1")
    add("--alphabet", help="the symbols in order, such as 1-9A-G, 0-9A-F or A-P")
    add("--size", type=whole_number(4), metavar="N", help="the grid's side; also for generated puzzles")
    add("--box", type=dimensions, metavar="HxW", help="a box's height and width, such as 2x3")

    add = parser.add_argument_group("the exact method").add_argument
    add("--backend", choices=("auto", "torch", "fused"), default="auto", help="default: fused on the CPU")
    add(
        "--check-unique",
        action=BooleanOptionalAction,
        default=False,
        help="mark puzzles with several solutions",
    )
    add("--max-guesses", type=whole_number(0), metavar="N", help="give up on a puzzle after N guesses")

    add = parser.add_argument_group("the probabilistic methods").add_argument
    add("--finish", action=BooleanOptionalAction, default=False, help="hand failures to the exact method")
    add("--compare", action="store_true", help="print a table of all methods, not the answers")
    add("--plot", metavar="PICTURE", help="draw the share solved and the broken units by round")
    add("--rounds", type=whole_number(0), metavar="N", help="the most rounds to run")
    add("--elimination", choices=("none", "naked", "hidden"), help="singles to settle first (default: hidden)")
    add("--decoding", choices=("argmax", "relative"))
    add("--messages", choices=("auto", "exact", "bethe", "product", "sinkhorn"), help="all-different form")
    add("--schedule", choices=_SCHEDULES)
    add("--damping", type=number(0, 1), help="the share of the old message that an update keeps")
    add("--tempering", type=number(0, 1), help="a power on every message")
    add("--decimation", type=whole_number(0), metavar="N", help="fix the surest cell every N rounds; 0: never")
    add("--tolerance", type=number(0), help="how closely sinkhorn balances each unit")


def _sudoku_generate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="write the puzzles here, not to standard output")
    add("--count", type=whole_number(0), default=10_000, help="default: 10000")
    add("--size", type=whole_number(4), metavar="N", help="the grid's side (default: 9)")
    add("--box", type=dimensions, metavar="HxW", help="a box's height and width, such as 2x3")


def _uai(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a .uai file")
    add("evidence_file", nargs="?", metavar="EVIDENCE", help="an evidence file; the same as --evidence")
    add("--evidence", metavar="FILE")
    add(
        "--task",
        type=str.upper,
        nargs="+",
        choices=("MAR", "MAP", "PR"),
        default=["MAR"],
        help="default: MAR",
    )
    add("-o", "--output", metavar="FILE", help="write the result here; several tasks go to FILE.MAR and so on")
    add("--rounds", type=whole_number(1), metavar="N", help="default: 200")
    add("--schedule", choices=_SCHEDULES, help="default: flooding")
    add("--damping", type=number(0, 1), help="default: 0.5")
    add("--tempering", type=number(0, 1), help="default: 1")
    add("--tolerance", type=number(0), help="default: 1e-7")


def _benchmark(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(BENCHMARKS)}")
    add(
        "--data",
        default=os.environ.get("PGM_TORCH_DATA"),
        help="the public data sets (default: $PGM_TORCH_DATA)",
    )
    add("--tdoku", metavar="LIBRARY", help="tdoku, built as a shared library")
    add("--gaps", metavar="COMMAND", help="the gaps program")
    add("--repeats", type=whole_number(1), default=3, metavar="N", help="timed runs, or seeds (default: 3)")


COMMANDS = {
    "sudoku solve": Command("Solve sudokus, one output line for each.", "sudoku_solve", _sudoku_solve),
    "sudoku generate": Command("Make sudokus with exactly one solution.", "sudoku_generate", _sudoku_generate),
    "jigsaw unscramble": Command("Restore a scrambled picture.", "jigsaw_unscramble", jigsaw.unscramble),
    "jigsaw scramble": Command("Make a puzzle and its answer key.", "jigsaw_scramble", jigsaw.scramble),
    "jigsaw bp": Command(
        "Scramble an image and solve it by belief propagation.",
        "jigsaw_demo",
        partial(jigsaw.demo, method="bp"),
    ),
    "jigsaw ga": Command(
        "Scramble an image and solve it genetically.", "jigsaw_demo", partial(jigsaw.demo, method="genetic")
    ),
    "jigsaw evaluate": Command("Score a method on a folder of images.", "jigsaw_evaluate", jigsaw.evaluate),
    "jigsaw compare": Command("Repeat Tybon's comparison of search methods.", "jigsaw_compare", jigsaw.compare),
    "uai": Command("Run belief propagation on a UAI model.", "uai", _uai),
    "benchmark": Command("Measure the figures in the docs.", "benchmark", _benchmark),
}
