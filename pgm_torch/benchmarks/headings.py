"""The headings of the printed tables, which say what each column holds and in what unit.

A row's own keys are short, and stay as they are because programs read them in the JSON summary.
"""

from collections.abc import Mapping
from typing import Any

_FUSED = {
    "one thread": "µs per puzzle, one thread",
    "two against one": "speed-up with two threads",
    "guesses": "guesses per puzzle",
    "tdoku": "tdoku's µs per puzzle",
    "times tdoku": "times as fast as tdoku",
    "its guesses": "tdoku's guesses per puzzle",
}
SET_NAMES = {"mit432": "MIT", "mcgill540": "McGill", "sample": "sample", "generated": "generated"}
_JIGSAW_SECONDS = {f"{key} s": f"{name}: seconds per image" for key, name in SET_NAMES.items()}
_CLEAN_PIECES = _JIGSAW_SECONDS | {key: f"{name}: direct % / neighbour % / perfect" for key, name in SET_NAMES.items()}
_DAMAGED_PIECES = _JIGSAW_SECONDS | {key: f"{name}: neighbour % / confidence %" for key, name in SET_NAMES.items()}
_SINKHORN_SECONDS = {"pgm_torch": "seconds", "POT": "POT's seconds", "plain loop": "the plain loop's seconds"}

HEADINGS: dict[str, dict[str, str]] = {
    "fused": _FUSED,
    "fused-avx2": _FUSED,
    "torch-backend": {"torch": "µs per puzzle", "tdoku is faster by": "time relative to tdoku"},
    "backends": {name: f"{name}: µs per puzzle" for name in ("fused", "torch", "triton")},
    "big-grids": {"grids": "puzzles", "solved": "puzzles solved", "ms each": "ms per puzzle"},
    "message-passing": {
        "solved": "share solved",
        "one thread": "puzzles per second, one thread",
        "two against one": "speed-up with two threads",
        "times the torch form": "times as fast as the torch backend",
    },
    "easy-rate": {"solved": "share solved", "rounds": "mean rounds", "puzzles a second": "puzzles per second"},
    "elimination": {"solved": "share solved"},
    "variants": {name: f"{name}: puzzles per second" for name in ("exact", "sum-product", "sinkhorn")},
    "likeliest": {
        "digits right": "digits read rightly",
        "proper": "`proper`",
        "right from best digits": "grids right from the best digits",
        "right from probabilities": "grids right from the probabilities",
        "puzzles a second": "puzzles per second",
    },
    "chains": {
        "its ms": "the peer's ms",
        "speed-up": "times as fast as the peer",
        "largest gap": "largest difference in the answers",
    },
    "chain-memory": {"MB": "peak MB"},
    "em": {
        "seconds a round": "seconds per round",
        "pyAgrum": "pyAgrum's seconds per round",
        "speed-up": "times as fast as pyAgrum",
    },
    "single-calls": {"one call": "seconds with one call", "a call each": "seconds with a call for each table"},
    "layer": {"MB": "peak MB"},
    "tools": {"puzzles a second": "puzzles per second"},
    "files": {"peak GB": "peak memory in GB"},
    "file-forms": {"times bare lines": "time relative to bare lines"},
    "networks": {
        "ms a row": "ms per row",
        "pyAgrum": "pyAgrum's ms per row",
        "times pyAgrum": "times as fast as pyAgrum",
        "largest gap": "largest difference in a probability",
    },
    "ising": {
        "first answer": "seconds to the first answer",
        "warm": "seconds when warm",
        "largest gap in marginals": "largest difference from our marginals",
    },
    "ldpc": {"times ldpc": "times as fast as ldpc"},
    "scaling": _SINKHORN_SECONDS | {"times POT": "times as fast as POT"},
    "scaling-layers": _SINKHORN_SECONDS,
    "large-scaling": _SINKHORN_SECONDS | {"ratio": "times the plain loop's time"},
    "uai": {"distance": "mean total-variation distance", "log10 Z error": "error of log Z, base 10"},
    "uai-exact": {"largest error": "largest error of a probability", "peak GB": "peak memory in GB"},
    "uai-memory": {"ratio": "estimated over measured"},
    "uai-map": {
        "max-product alone": "log score, max-product alone",
        "with local search": "log score, with local search",
        "the competition's": "the competition's log score",
    },
    "operators": {"calls": "operator calls", "waits": "waits for the device"},
    "matmul-share": {
        "ms": "ms per step",
        "GFLOP/s": "the step's GFLOP/s",
        "matmul GFLOP/s": "a large product's GFLOP/s",
        "share": "the step's share of that",
    },
    "auto": _CLEAN_PIECES,
    "other-solvers": _CLEAN_PIECES,
    "bp": _CLEAN_PIECES,
    "damaged": _DAMAGED_PIECES,
    "bp-command": {"times `import torch`": "time relative to `import torch`"},
    "bags": {
        "images": "images per bag",
        "k right": "bags whose images were counted rightly",
        "seconds": "seconds per bag",
    },
    "large": {"direct": "direct accuracy", "neighbour": "neighbour accuracy", "peak GB": "peak memory in GB"},
    "tybon": {
        "missing": "pieces missing",
        "perfect": "perfect runs of 10",
        "budget": "time limit in seconds",
        "hit it": "runs that reached the limit",
    },
    "gaps": {
        "auto": "auto: direct % / neighbour %",
        "gaps": "gaps: direct % / neighbour %",
        "auto s": "auto: seconds",
        "gaps s": "gaps: seconds",
        "times": "times as fast as gaps",
    },
    "unscrambled": {"in silence": "rearranged in silence"},
    "piece-size": {"found": "share with the true piece size"},
    "grid-time": {"right": "the likeliest grid is right"},
}


def with_headings(section: str, row: Mapping[str, Any]) -> dict[str, Any]:
    """The row under its columns' headings. A key that is plain enough is its own heading."""
    headings = HEADINGS.get(section, {})
    return {headings.get(key, key): value for key, value in row.items()}
