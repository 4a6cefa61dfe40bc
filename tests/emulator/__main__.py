"""Run the compiled kernels in the emulator, and print what came of it as one line of JSON.

TRITON_INTERPRET=0 python -m tests.emulator kernels 80     every kernel for sm_80, with all checks
TRITON_INTERPRET=0 python -m tests.emulator faults 80      the same kernels, with faults put in
TRITON_INTERPRET=0 python -m tests.emulator sets 80 FILE   the search on whole files, with no check for races
"""

import json
import re
import sys
from pathlib import Path
from unittest import mock

import torch

from pgm_torch import sudoku
from pgm_torch.gpu_check.kernels import KERNELS, search_agrees, with_every_outcome
from pgm_torch.kernels.gpu.sudoku import search
from tests.emulator.faults import Fault
from tests.emulator.launching import emulating
from tests.oracles import NEEDS_CONTESTED_CELLS, grid

CPU = torch.device("cpu")
# More than one program's worth for most kernels, and no multiple of any program's width.
PUZZLE_COUNT = 11
# Lanes for whole sets. The emulator's time hardly grows with them.
MULTIPROCESSORS_FOR_SETS = 16


def short_searches(count):
    """Puzzles that take at most two guesses, since each step takes the emulator some time."""
    puzzles = sudoku.generate(8 * count)
    return puzzles[sudoku.solve(puzzles, check_unique=True).guesses <= 2][:count]


def paused_search_agrees():
    """With more puzzles than lanes, two programs, several launches, and a limit on the guesses."""
    puzzles = torch.cat([with_every_outcome(short_searches(79)), grid(NEEDS_CONTESTED_CELLS)[None]])
    with mock.patch.multiple(search, STEPS_PER_LAUNCH=5, most_programs=lambda *_, **__: 2):
        return search_agrees(puzzles, CPU, most_guesses=3)


def kernels(target):
    puzzles = short_searches(PUZZLE_COUNT)
    with emulating(target) as launched:
        agrees = {name: each.check(puzzles, CPU) for name, each in KERNELS.items()}
        agrees["a paused search"] = paused_search_agrees()
    return {"agrees": agrees, "launched": sorted(launched)}


def without_barriers(ptx):
    return re.sub(r"\bbar\.(warp\.)?sync[^;]*;", "", ptx)


def outcome(target, check, edit=str):
    """The emulator's complaint, or whether the answers agreed."""
    try:
        with emulating(target, edit=edit):
            return "agrees" if check(short_searches(PUZZLE_COUNT), CPU) else "differs"
    except Fault as fault:
        return str(fault)


def with_a_short_stack(puzzles, device):
    searcher = search.Search(puzzles, 1, 1, False)
    searcher._stacks = searcher._stacks.flatten()[:-1]
    return searcher.advance()


def faults(target):
    return {
        "a stack that is one word short": outcome(target, with_a_short_stack),
        "the search with no barriers": outcome(target, search_agrees, without_barriers),
        "the permanents with no barriers": outcome(target, KERNELS["kernel-sum-product"].check, without_barriers),
        "balancing with no barriers": outcome(target, KERNELS["kernel-balancing"].check, without_barriers),
        "a wrong comparison": outcome(
            target, KERNELS["kernel-best-digits"].check, lambda ptx: ptx.replace("max.f32", "min.f32")
        ),
    }


def sets(target, *paths):
    agrees = {}
    for path in paths:
        puzzles = sudoku.read(path)
        with emulating(target, MULTIPROCESSORS_FOR_SETS, finds_races=False):
            agrees[Path(path).stem] = {"puzzles": len(puzzles), "agrees": search_agrees(puzzles, CPU, 1, search.MOST)}
    return agrees


if __name__ == "__main__":
    parts, target, *files = sys.argv[1:]
    actions = {"kernels": kernels, "faults": faults, "sets": sets}
    print(json.dumps({part: actions[part](int(target), *files) for part in parts.split(",")}))
