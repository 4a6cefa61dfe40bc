"""The flags of the commands for model files."""

from argparse import ArgumentParser

from pgm_torch.cli.values import SCHEDULES, number, whole_number


def uai(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .uai file")
    add("evidence_file", nargs="?", metavar="EVIDENCE", help="an evidence file")
    add("--evidence", metavar="FILE", help="the same as EVIDENCE")
    tasks = "marginals, the best assignment or log10 Z (default: MAR)"
    add("--task", type=str.upper, nargs="+", choices=("MAR", "MAP", "PR"), default=["MAR"], help=tasks)
    add("-o", "--output", metavar="FILE", help="write the result here; several tasks go to FILE.MAR and so on")

    add = parser.add_argument_group("belief propagation").add_argument
    add("--rounds", type=whole_number(1), metavar="N", help="the most rounds to run (default: 200)")
    add("--schedule", choices=SCHEDULES, help="the order of updates (default: flooding)")
    add("--damping", type=number(0, 1), help="the share of the old message that an update keeps (default: 0.5)")
    add("--tempering", type=number(0, 1), help="a power on every message (default: 1)")
    add("--tolerance", type=number(0), help="stop when no probability moves more than this (default: 1e-7)")
