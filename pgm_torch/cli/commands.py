"""Every command, and where its flags and its driver are."""

from argparse import ArgumentParser
from importlib import import_module
from types import ModuleType
from typing import NamedTuple


class Command(NamedTuple):
    summary: str
    usage: str
    """The arguments that most users need."""
    folder: str
    driver: str
    """The module of that folder whose `run` does the work. It is slow to import."""
    flags: str
    """The function of that folder's `flags` module, which is quick to import, that declares the flags."""

    def declare_flags(self, parser: ArgumentParser) -> None:
        getattr(import_module(f"pgm_torch.{self.folder}.flags"), self.flags)(parser)

    def load_driver(self) -> ModuleType:
        return import_module(f"pgm_torch.{self.folder}.{self.driver}")


COMMANDS = {
    "sudoku solve": Command(
        "Solve sudokus, one output line for each.", "[FILE ...] [-o FILE]", "cli.sudoku", "solve", "solve"
    ),
    "sudoku generate": Command(
        "Make sudokus with exactly one solution.", "[--count N] [-o FILE]", "cli.sudoku", "generate", "generate"
    ),
    "jigsaw unscramble": Command(
        "Restore a scrambled picture.", "INPUT [-o PICTURE]", "cli.jigsaw", "unscramble", "unscramble"
    ),
    "jigsaw scramble": Command(
        "Make a puzzle and its answer key.", "IMAGE ... [-o PATH]", "cli.jigsaw", "scramble", "scramble"
    ),
    "jigsaw bp": Command(
        "Scramble an image and solve it by belief propagation.", "[IMAGE]", "cli.jigsaw", "demo", "bp"
    ),
    "jigsaw ga": Command("Scramble an image and solve it genetically.", "[IMAGE]", "cli.jigsaw", "demo", "ga"),
    "jigsaw evaluate": Command(
        "Score a method on a folder of images.", "FOLDER [-o FILE]", "cli.jigsaw", "evaluate", "evaluate"
    ),
    "jigsaw compare": Command(
        "Repeat Tybon's comparison of search methods.", "[IMAGE]", "cli.jigsaw", "compare", "compare"
    ),
    "jigsaw train": Command(
        "Fit the learned measure to your own pictures.", "FOLDER [-o FILE]", "cli.jigsaw", "train", "train"
    ),
    "jigsaw fit-restoring": Command(
        "Fit the weights with which unscramble chooses a grid.",
        "FOLDER [-o FILE]",
        "cli.jigsaw",
        "fit_restoring",
        "fit_restoring",
    ),
    "infer": Command(
        "Give the posteriors of a Bayesian network or other model.",
        "MODEL [--given VAR=STATE ...]",
        "cli.models",
        "infer",
        "infer",
    ),
    "fit": Command(
        "Learn a Bayesian network's tables from rows that may have missing cells.",
        "NETWORK ROWS [-o FILE]",
        "cli.models",
        "fit",
        "fit",
    ),
    "uai": Command("Answer the UAI competition's tasks on a model.", "MODEL [EVIDENCE]", "cli.models", "uai", "uai"),
    "check-gpu": Command(
        "Check every GPU kernel against the CPU, and time the main jobs on both.",
        "[--device cuda:N]",
        "benchmarks",
        "gpu.check",
        "check_gpu",
    ),
    "benchmark": Command("Measure the figures in the docs.", "[SECTION ...]", "benchmarks", "command", "benchmark"),
}
