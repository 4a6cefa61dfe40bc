"""Every section runs, on tiny stand-ins for the public data sets."""

import gzip
import shutil
import sys
from pathlib import Path

import pytest

from pgm_torch import sudoku
from pgm_torch.benchmarks.flags import BENCHMARKS
from pgm_torch.io.images import write_image
from pgm_torch.io.sudoku.writers.formats import grid_lines

SETS = ["17_clue", "top1465", "hardest", *(f"graded_{grade}" for grade in ("simple", "easy", "intermediate", "expert"))]
SETS += [f"{size}x{size}_{share}pct" for size in (16, 25) for share in (45, 55, 65)]
MODEL = {"": "MARKOV 1 2 1 1 0 2 1 3", ".evid": "0", ".MAR": "MAR 1 2 0.25 0.75", ".PR": "PR 0.602", ".MAP": "MAP 1 1"}
# In the place of the peer gaps: `gaps run IN OUT` gives the picture back as it is.
GAPS = f"{sys.executable} -c 'import shutil, sys; shutil.copy(*sys.argv[2:4])'"


@pytest.fixture(scope="module")
def sets(tmp_path_factory, coffee):
    root = tmp_path_factory.mktemp("sets")

    def place(name):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        return root / name

    puzzles = grid_lines(sudoku.generate(8, clues=40).numpy())
    for name in [f"{name}.txt" for name in SETS] + ["killer.jsonl", "irregular.jsonl"]:
        place(f"sudoku/{name}").write_bytes(puzzles)
    for name, count in (("mit432", 6), ("mcgill540", 2), ("large", 1)):
        for number in range(count):
            write_image(place(f"jigsaw/{name}/{number}.png"), [coffee[:, 20 * number :, 40 * number :][:, :140, :168]])
    for folder in ("uai", "uai_wide", "uai_wide/MAP"):
        for suffix, text in MODEL.items():
            place(f"{folder}/one.uai{suffix}").write_text(text)
    network = Path(__file__).parents[2] / "docs" / "examples" / "commute.bif"
    place("bif/alarm.bif.gz").write_bytes(gzip.compress(network.read_bytes()))
    place("ldpc/MACKAY_504_1008.alist").write_text("1008 2\n1 2 3\n3 4 5\n")
    yield root
    shutil.rmtree(root)


@pytest.mark.parametrize("section", BENCHMARKS)
def test_a_section_gives_a_row(section, sets, run):
    if section.startswith("gpu"):
        pytest.importorskip("triton")
    done = run(
        "benchmark", section, "--quick", "--repeats", 1, "--data", sets, "--gaps", GAPS, "--json", "--device", "cpu"
    )
    assert done.status == 0, done.err
    assert len(done.summary()["sections"][section]) == 1 or section == "fused-avx2"
