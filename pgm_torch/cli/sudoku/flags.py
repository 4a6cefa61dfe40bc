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
    "balancing_steps",
)
# Flags that say how files are read, and under which rules.
READING = ("column", "alphabet", "size", "numbering", "box", "diagonals", "ignore_rule_words", "cells_from")
SOLVER_OPTIONS = ("method", "backend", "seed", "check_unique", "max_guesses", "proper", "finish", *TUNING)


def _output(parser: ArgumentParser, what: str) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help=f"Write the {what} to this file, and not to standard output.")
    add("--format", choices=FORMATS, help="The form of the output. By default its suffix decides, or else it is lines.")


def _reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("settling what a file leaves open").add_argument
    add(
        "--column", metavar="NAME", help="The column, key or array that holds the puzzles. A number from 1 will do too."
    )
    add(
        "--numbering",
        choices=NUMBERINGS,
        help="How digits are numbered: zero-based runs from 0 with -1 for a blank, and plus-one runs from 2 with 1 for "
        "a blank. By default the file decides.",
    )
    add(
        "--ignore-rule-words",
        action=BooleanOptionalAction,
        default=False,
        help="Solve a record whose words suggest a variant, even if the ordinary rules give it no solution or several.",
    )
    add(
        "--cells-from",
        type=int,
        choices=(0, 1),
        help="The number of the first row, column or cell in the lists of a record's cages. By default they decide.",
    )
    add("--alphabet", help="The symbols of the digits in order, such as 1-9A-G, 0-9A-F or A-P.")
    add("--size", type=whole_number(4), metavar="N", help="The side of the grids that are read or generated.")
    add("--box", type=dimensions, metavar="HxW", help="The height and width of a box, such as 2x3.")


def _variants(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("variants").add_argument
    add(
        "--diagonals", action=BooleanOptionalAction, default=False, help="Both diagonals must hold each digit once too."
    )
    add(
        "--regions",
        metavar="FILE",
        help="Use irregular regions in the place of boxes. The file has a grid of labels, or one grid for each puzzle.",
    )
    add(
        "--extra-regions",
        metavar="FILE",
        help="Add regions that must hold each digit once. The file has grids of labels, with dots for the other cells.",
    )


def _exact_method(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the exact method").add_argument
    add("--max-guesses", type=whole_number(0), metavar="N", help="Give up on a puzzle after N guesses.")
    add(
        "--proper",
        action=BooleanOptionalAction,
        default=False,
        help="For clues that come as probabilities, find the likeliest clues that have exactly one solution.",
    )


def _probabilistic_methods(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the probabilistic methods").add_argument
    add(
        "--finish",
        action=BooleanOptionalAction,
        default=False,
        help="Hand the puzzles that a probabilistic method fails on to the exact method.",
    )
    add(
        "--compare",
        action="store_true",
        help="Run every method and print a table of them, in the place of the answers.",
    )
    add("--plot", metavar="PICTURE", help="Plot the share of puzzles solved, and the rules still broken, by round.")
    add("--rounds", type=whole_number(0), metavar="N", help="The most rounds to run (default: 50 to 256, by method).")
    add(
        "--elimination",
        choices=("none", "naked", "hidden", "locked"),
        help="The logic that removes candidates before the first round: naked singles, hidden singles too, or locked "
        "candidates as well (default: hidden, or locked for sum-product).",
    )
    add(
        "--decoding",
        choices=("argmax", "relative"),
        help="How probabilities become a grid: argmax takes each cell's best digit, and relative also tries fixing "
        "the surest cells first (default: relative).",
    )

    add = parser.add_argument_group("the methods sum-product and max-product").add_argument
    add(
        "--messages",
        choices=("auto", "exact", "bethe", "product", "sinkhorn"),
        help="How a row, column or box computes its messages (default: exact up to 9x9, and bethe above).",
    )
    add("--schedule", choices=SCHEDULES, help="The order in which messages are updated (default: sequential).")
    add("--damping", type=number(0, 1), help="The share of the old message that each update keeps (default: 0).")
    add("--tempering", type=number(0, 1), help="The power to which every message is raised (default: 0.5).")
    add(
        "--decimation",
        type=whole_number(0),
        metavar="N",
        help="Fix the surest cell every N rounds (default: 0, never).",
    )
    add(
        "--restarts",
        type=whole_number(0),
        metavar="N",
        help="Forget the messages and add noise every N rounds; 0 means never (default: 4 for sum-product).",
    )

    add = parser.add_argument_group("the method sinkhorn").add_argument
    add(
        "--balancing-steps",
        type=whole_number(1),
        metavar="N",
        help="Balance each row, column and box for N steps in each round (default: 5).",
    )
    add(
        "--tolerance",
        type=number(0),
        help="Balance each one until its sums are this close to 1.",
    )


def solve(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="Puzzles as text, CSV, JSON, Parquet, a workbook or arrays; - is standard input. With no file, some "
        "puzzles are generated.",
    )
    _output(parser, "answers")
    add("--method", choices=METHODS, default="exact", help="The exact search (the default), or a probabilistic method.")
    add("--check-unique", action=BooleanOptionalAction, default=False, help="Mark puzzles that have several solutions.")
    add("--resume", action="store_true", help="Carry on an interrupted run that had the same output and flags.")
    add(
        "--count",
        type=whole_number(0),
        default=10_000,
        metavar="N",
        help="How many puzzles to generate if there is no file (default: 10000).",
    )
    add(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="The code that runs any method: fused is compiled for the CPU, triton for CUDA, and torch runs on both. "
        "By default the quickest for the device is taken.",
    )
    add(
        "--answers",
        action="append",
        metavar="NAME",
        help="Judge this field as answers, whatever it looks like. The flag may be repeated.",
    )
    add("--chunk-size", type=whole_number(1), metavar="N", help="How many puzzles to solve and save at a time.")
    _reading(parser)
    _variants(parser)
    _exact_method(parser)
    _probabilistic_methods(parser)


def generate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--count", type=whole_number(0), default=10_000, metavar="N", help="How many puzzles to make (default: 10000).")
    _output(parser, "puzzles")
    add(
        "--clues",
        type=count_or_range,
        metavar="N",
        help="How many clues each puzzle has, such as 30 or 25-30. By default, clues are removed while any can be.",
    )
    add(
        "--difficulty",
        choices=DIFFICULTIES,
        help="The simplest logic that solves each puzzle: naked or hidden singles, locked candidates, or guessing.",
    )
    add("--size", type=whole_number(4), metavar="N", help="The side of the grid (default: 9).")
    add("--box", type=dimensions, metavar="HxW", help="The height and width of a box, such as 2x3.")
    _variants(parser)


def rate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="Puzzles in any form that `sudoku solve` reads.")
    _output(parser, "ratings")
    add("--resume", action="store_true", help="Carry on an interrupted run that had the same output and flags.")
    _reading(parser)
    _variants(parser)
