"""The flags of the commands for model files."""

from argparse import ArgumentParser
from collections.abc import Callable

from pgm_torch.cli.values import SCHEDULES, number, whole_number
from pgm_torch.common.limits import MAX_EXACT_BYTES, MAX_EXACT_WORK

# Flags that go to belief propagation, with its names for them.
PROPAGATION = {name: name for name in ("schedule", "damping", "tempering", "tolerance")} | {"rounds": "max_rounds"}


def _limits(add: Callable[..., object]) -> None:
    most = MAX_EXACT_BYTES >> 30
    memory = f"the memory that exact inference may use (default: {most})"
    add("--max-memory", type=number(0, 1e9), default=most, metavar="GIB", help=memory)
    work = (
        "the work that exact inference may do for one set of evidence; two CPU cores do about 5e7 units a second "
        f"(default: {MAX_EXACT_WORK:.0e}, and more in proportion if --max-memory is raised)"
    )
    add("--max-work", type=number(0), metavar="UNITS", help=work)


def _method(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    choice = (
        "auto, the default, is exact if that is possible within --max-memory and --max-work and no flag of belief "
        "propagation is given; otherwise it estimates by bp, which is belief propagation"
    )
    add("--method", choices=("auto", "exact", "bp"), default="auto", help=choice)
    _limits(add)

    add = parser.add_argument_group("belief propagation").add_argument
    add("--rounds", type=whole_number(1), metavar="N", help="the most rounds to run (default: 200)")
    add("--schedule", choices=SCHEDULES, help="the order of updates (default: flooding)")
    add("--damping", type=number(0, 1), help="the share of the old message that an update keeps (default: 0.5)")
    add("--tempering", type=number(0, 1), help="a power on every message (default: 1)")
    add("--tolerance", type=number(0), help="stop when no probability moves more than this (default: 1e-7)")


def infer(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a BIF or UAI file")
    add("--given", nargs="+", action="extend", metavar="VAR=STATE", help="evidence; with --evidence, for every row")
    add("--query", nargs="+", action="extend", metavar="VAR", help="the variables to report (default: all)")
    add("--evidence", metavar="FILE", help="a table with a column for each observed variable, or - for standard input")
    add("-o", "--output", metavar="FILE", help="write the posteriors here, not to standard output")
    add("--resume", action="store_true", help="carry on an interrupted run to the same output")
    _method(parser)


def uai(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .uai file")
    add("evidence_file", nargs="?", metavar="EVIDENCE", help="an evidence file")
    add("--evidence", metavar="FILE", help="the same as EVIDENCE")
    tasks = "marginals, the best assignment (under either name) or log10 Z (default: MAR)"
    add("--task", type=str.upper, nargs="+", choices=("MAR", "MPE", "MAP", "PR"), default=["MAR"], help=tasks)
    add("-o", "--output", metavar="FILE", help="write the result here; several tasks go to FILE.MAR and so on")
    unimproved = "if the best assignment has to be estimated, give the answer of max-product without improving it"
    add("--no-local-search", action="store_true", help=unimproved)
    _method(parser)


def fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="NETWORK", help="a BIF or UAI file that gives the parents, and the tables to start from")
    add("rows", metavar="ROWS", help="a table with a column for each observed variable, or - for standard input")
    add("-o", "--output", metavar="FILE", help="write the fitted network here as BIF, not to standard output")
    add("--pseudo-count", type=number(0, 1e100), metavar="N", help="add this to the count of every entry (default: 0)")
    add("--rounds", type=whole_number(1), default=500, metavar="N", help="the most rounds of EM to run (default: 500)")
    add("--tolerance", type=number(0), help="stop when a round gains fewer nats than this for each row (default: 1e-6)")
    _limits(add)
