"""The flags of `pgm-torch benchmark`."""

import os
from argparse import ArgumentParser

from pgm_torch.cli.values import whole_number

# Each section, and the module of this folder that has it.
BENCHMARKS = {
    **dict.fromkeys(["fused", "fused-avx2", "torch-backend", "big-grids", "methods", "easy-rate"], "sudokus"),
    **dict.fromkeys(["backends", "message-passing", "elimination", "variants"], "sudokus"),
    **dict.fromkeys(["likeliest", "layer", "tools", "ratings"], "uncertain"),
    **dict.fromkeys(["files", "file-forms"], "files"),
    "networks": "networks",
    "queries": "networks",
    **dict.fromkeys(["stereo", "ldpc"], "messages"),
    **dict.fromkeys(["chains", "hmm", "chain-memory", "em"], "learning"),
    **dict.fromkeys(["gpu-kernels", "gpu-emulated", "gpu-jigsaws"], "gpu.section"),
    **dict.fromkeys(["ising", "scaling", "scaling-layers", "large-scaling", "single-calls", "uai"], "engine"),
    **dict.fromkeys(["uai-exact", "uai-memory", "uai-map"], "networks"),
    **dict.fromkeys(["operators", "matmul-share"], "operators"),
    **dict.fromkeys(["auto", "damaged", "other-solvers", "bp", "bags", "large", "tybon", "gaps"], "jigsaws"),
    "jigsaw-batches": "jigsaws",
    "bp-command": "jigsaws",
    **dict.fromkeys(["grids", "unscrambled", "piece-size", "grid-time", "tabs", "tabs-real"], "restoring"),
}


def benchmark(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"What to measure (default: all): {', '.join(BENCHMARKS)}.")
    add(
        "--data",
        default=os.environ.get("PGM_TORCH_DATA"),
        metavar="FOLDER",
        help="The folder of the public data sets (default: $PGM_TORCH_DATA).",
    )
    add("--tdoku", metavar="LIBRARY", help="The sudoku solver tdoku, built as a shared library, to time beside ours.")
    add("--gaps", metavar="COMMAND", help="The jigsaw solver gaps, to time beside ours.")
    add(
        "--plots", metavar="FOLDER", help="Draw the sections fused, networks and damaged as SECTION.png in this folder."
    )
    add("--repeats", type=whole_number(1), default=3, metavar="N", help="How many timed runs or seeds (default: 3).")
    add("--quick", action="store_true", help="Run only each section's first row, at a tiny size, to see that it works.")
