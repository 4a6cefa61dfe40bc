"""A program written against any release keeps working."""

import json
import zlib
from pathlib import Path

import pytest
import torch

from pgm_torch import jigsaw, sudoku
from pgm_torch.benchmarks.flags import BENCHMARKS
from tests.oracles import ANANTHAGOPAL, grid
from tests.promises import surface

RELEASES = sorted(Path(__file__).parent.glob("*/surface.json"))


def breaks(released, now, path=""):
    """Where `now` lacks or changes what `released` had. It may add anything but a required parameter."""
    if isinstance(released, list):
        return [f"{path}: {item} is gone" for item in released if item not in now]
    if not isinstance(released, dict):
        loosened = (path.endswith("/optional") and now) or (path.endswith("/position") and released is None)
        return [] if released == now or loosened else [f"{path}: {released} has become {now}"]
    found = [f"{path}/{key} is gone" for key in released if key not in now]
    if path.endswith("/parameters"):
        found += [
            f"{path}/{key} is new and required" for key in now if key not in released and not now[key]["optional"]
        ]
    return found + [each for key in released if key in now for each in breaks(released[key], now[key], f"{path}/{key}")]


@pytest.mark.parametrize("part", surface.PARTS)
def test_nothing_released_has_gone(part, monkeypatch):
    monkeypatch.delenv("PGM_TORCH_DATA", raising=False)  # The benchmark command refuses a folder that is absent.
    now = surface.PARTS[part]()
    assert RELEASES
    for release in RELEASES:
        assert breaks(json.loads(release.read_text())[part], now) == []


@pytest.mark.parametrize(
    ("changed", "count"),
    [
        (lambda puzzles, limit=2, *, box=None, more=None: None, 0),
        (lambda puzzles, limit=2, box=None: None, 0),
        (lambda puzzles, limit=2: None, 1),
        (lambda puzzles, more=None, limit=2, *, box=None: None, 1),
        (lambda puzzles, limit, *, box=None: None, 1),
        (lambda puzzles, limit=2, *, box=None, more: None, 1),
    ],
)
def test_the_check_notices_a_break(changed, count):
    released = surface._describe(lambda puzzles, limit=2, *, box=None: None)
    assert len(breaks(released, surface._describe(changed))) == count


SEARCH = {"measure": "tybon", "slack": 2, "seconds": 5, "steps": 1}
OPTIONS = {
    "auto": {"measure": "adaptive"},
    "greedy": {"measure": "l1"},
    "genetic": {
        "measure": "mgc",
        "population": 4,
        "generations": 1,
        "elites": 1,
        "selection": "uniform",
        "mutation": 0,
    },
    "bp": {
        "measure": "squared",
        "anchors": {0: (0, 0)},
        "evidence": "mean",
        "compatibility": "gaussian",
        "mode": "max-product",
        "exclusion": False,
        "decoding": "greedy",
        "rounds": 1,
        "damping": 0,
    },
    "csp": SEARCH | {"holes": "wildcard", "border": None},
    "permutation": SEARCH | {"population": 4},
    **dict.fromkeys(["annealing", "tabu", "stochastic", "structured"], SEARCH),
}


@pytest.mark.parametrize("method", OPTIONS)
def test_jigsaw_methods_keep_their_options(method, cat):
    """They pass through `**options`, so no signature shows them."""
    result = jigsaw.solve(jigsaw.scramble(cat, 150)[0], (2, 3), method, **OPTIONS[method])
    assert torch.equal(result.boards[0].pieces.flatten().sort().values, torch.arange(6))


def test_the_library_takes_every_released_value_of_a_flag():
    flags = json.loads(RELEASES[0].read_text())["flags"]["sudoku"]["solve"]
    for name in ("method", "backend", "elimination", "decoding", "messages", "schedule"):
        for value in flags[f"--{name}"]["choices"]:
            options = {"method": "exact" if name == "backend" else "sum-product", name: value}
            assert sudoku.solve(grid(ANANTHAGOPAL), **options).solved.all()


def test_benchmark_sections_keep_their_names():
    released = (
        "fused fused-avx2 torch-backend big-grids files methods easy-rate ising scaling uai operators matmul-share "
        "auto other-solvers bp bags large piece-size tybon gaps"
    )
    assert set(released.split()) <= set(BENCHMARKS)


@pytest.mark.parametrize(
    ("count", "size", "checksum"), [(300, 6, 3202353293), (3000, 9, 3259608873), (6, 16, 1046806985)]
)
def test_a_seed_generates_the_puzzles_that_it_did_in_d6aea12(count, size, checksum):
    assert zlib.crc32(sudoku.generate(count, size, seed=3).numpy().tobytes()) == checksum
