import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.oracles import WU

KILLED_WHILE_WRITING = """
import os, sys
from pgm_torch.io.output import write_whole
with write_whole(sys.argv[1]):
    os._exit(1)
"""


@pytest.mark.parametrize("output", ["out", "a [long] name " * 5])
def test_the_next_run_removes_the_drafts_of_a_killed_one(output, run):
    Path("in").write_text(WU)
    for target in (output, f"{output}.progress"):
        subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, target])
    assert len(list(Path().glob(".*.tmp"))) == 2
    assert run("sudoku", "solve", "in", "-o", output, "--resume").status == 0
    assert {path.name for path in Path().iterdir()} == {"in", output}


def test_a_live_process_keeps_its_draft_and_other_files_stay(run):
    kept = [Path(f".out.{os.getppid()}.tmp"), Path(".out.notes.tmp"), Path(".other.999999999.tmp")]
    for path in kept:
        path.touch()
    assert run("sudoku", "generate", "--count", 1, "-o", "out").status == 0
    assert all(path.exists() for path in kept)
