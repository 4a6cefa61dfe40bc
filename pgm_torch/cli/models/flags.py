"""The flags of the commands for model files."""

from argparse import ArgumentParser
from collections.abc import Callable

from pgm_torch.cli.values import SCHEDULES, number, whole_number
from pgm_torch.common.limits import MAX_EXACT_BYTES, MAX_EXACT_WORK

# Flags that go to belief propagation, with its names for them.
PROPAGATION = {name: name for name in ("schedule", "damping", "tempering", "tolerance")} | {"rounds": "max_rounds"}


_ROWS_HELP = "A table with a column for each observed variable, or - for standard input."


def _limits(add: Callable[..., object]) -> None:
    gibibytes = MAX_EXACT_BYTES >> 30
    add(
        "--max-memory",
        type=number(0, 1e9),
        metavar="GIB",
        help=f"The memory that exact inference may use, in GiB (default: {gibibytes}, or about half of what a GPU "
        "has free).",
    )
    add(
        "--max-work",
        type=number(0),
        metavar="UNITS",
        help="The work that exact inference may do for one set of evidence. Two CPU cores do about 5e7 units a second "
        f"(default: {MAX_EXACT_WORK:.0e}, and more in proportion if --max-memory is raised).",
    )


def _method(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=("auto", "exact", "bp"),
        default="auto",
        help="Exact inference, or an estimate by belief propagation (bp). The default, auto, is exact if that is "
        "possible within --max-memory and --max-work, and no flag of belief propagation is given.",
    )
    _limits(add)

    add = parser.add_argument_group("belief propagation").add_argument
    add("--rounds", type=whole_number(1), metavar="N", help="The most rounds of messages (default: 200).")
    add(
        "--schedule",
        choices=(*SCHEDULES, "tree-reweighted"),
        help="The order in which messages are updated (default: flooding, all at once). The last is only for the best "
        "assignment, where no factor has more than two variables; by default it is then tried too.",
    )
    add("--damping", type=number(0, 1), help="The share of the old message that each update keeps (default: 0.5).")
    add("--tempering", type=number(0, 1), help="The power to which every message is raised (default: 1).")
    add("--tolerance", type=number(0), help="Stop when no probability moves more than this in a round (default: 1e-7).")


def infer(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="The model, as a BIF or UAI file.")
    add(
        "--given",
        nargs="+",
        action="extend",
        metavar="VAR=STATE",
        help="The observed states. With --evidence, they hold for every row.",
    )
    add(
        "--do",
        nargs="+",
        action="extend",
        metavar="VAR=STATE",
        help="Set these variables of a Bayesian network by intervention, which cuts them from their parents.",
    )
    add(
        "--query",
        nargs="+",
        action="extend",
        metavar="VAR",
        help="The variables to report (default: all). A Bayesian network is cut down to what they need.",
    )
    add(
        "--joint",
        nargs="*",
        action="extend",
        metavar="VAR",
        help="Give one posterior for all combinations of states of the variables that are named here or in --query.",
    )
    add("--evidence", metavar="FILE", help=f"{_ROWS_HELP} Each row gets its own posteriors.")
    add("-o", "--output", metavar="FILE", help="Write the posteriors to this file, and not to standard output.")
    add("--resume", action="store_true", help="Carry on an interrupted run that had the same output and flags.")
    _method(parser)


def uai(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="The model, as a .uai file.")
    add("evidence_file", nargs="?", metavar="EVIDENCE", help="The observed states, as a UAI evidence file.")
    add(
        "--task",
        type=str.upper,
        nargs="+",
        choices=("MAR", "MPE", "MAP", "PR"),
        default=["MAR"],
        help="MAR gives the marginals, MPE or MAP the best assignment, and PR the log10 of Z (default: MAR).",
    )
    add("-o", "--output", metavar="FILE", help="Write the result to this file. Several tasks go to FILE.MAR and so on.")
    add("--evidence", metavar="FILE", help="Another way to give the evidence file.")
    add(
        "--no-local-search",
        action="store_true",
        help="If the best assignment has to be estimated, give the answer of max-product without improving it.",
    )
    _method(parser)


def fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="NETWORK", help="A BIF or UAI file that gives the parents, and the tables to start from.")
    add("rows", metavar="ROWS", help=_ROWS_HELP)
    add("-o", "--output", metavar="FILE", help="Write the fitted network to this BIF file, and not to standard output.")
    add("--pseudo-count", type=number(0, 1e100), metavar="N", help="Add N to the count of every entry (default: 0).")
    add("--rounds", type=whole_number(1), default=500, metavar="N", help="The most rounds of EM to run (default: 500).")
    add(
        "--tolerance",
        type=number(0),
        help="Stop when a round raises the mean log-likelihood of a row by less than this (default: 1e-6).",
    )
    _limits(add)
