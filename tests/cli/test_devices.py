import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from pgm_torch import InputError, jigsaw, sudoku
from pgm_torch.benchmarks.gpu.counts import PROXIES
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.sudoku import answers
from pgm_torch.cli.sudoku import device as device_choice
from pgm_torch.common import devices
from pgm_torch.common.devices import why_absent
from pgm_torch.io.images import write_image
from pgm_torch.sudoku.exact import backends, in_kernels
from pgm_torch.sudoku.exact.backends import exact_backend
from pgm_torch.sudoku.exact.in_kernels import search_fused
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED


@pytest.fixture
def gpus(monkeypatch):
    """Pretend that torch sees two GPUs, on which the probe raises `fault` if given."""

    def install(fault=None):
        def ones(*_, device):
            if fault:
                raise fault
            return torch.zeros(1)

        monkeypatch.setattr(devices, "_working", set())
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
        monkeypatch.setattr(torch, "ones", ones)

    return install


def test_a_gpu_that_torch_has_no_code_for_gives_way(gpus, capsys):
    gpus(RuntimeError("CUDA error: no kernel image is available for execution on the device\nSearch for more"))
    assert choose_device(None).type == "cpu" and "no kernel image" in capsys.readouterr().err
    with pytest.raises(InputError, match="no kernel image"):
        sudoku.generate(1, device="cuda")


def test_torchs_reason_is_passed_on(monkeypatch):
    def init():
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11040). Please update it")

    monkeypatch.setattr(devices, "_working", set())
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "init", init)
    assert why_absent(torch.device("cuda")) == "The NVIDIA driver on your system is too old (found version 11040)"


def test_ranks_share_the_gpus(gpus, monkeypatch):
    gpus()
    for rank, index in enumerate([0, 1, 0, 1, 0]):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        assert choose_device("cuda") == torch.device("cuda", index)


def test_a_short_job_stays_on_the_cpu_unless_told(gpus, run):
    gpus()
    assert [choose_device(*asked).type for asked in ((None, 0.1), (None, 1e4), ("cuda", 0.1))] == [
        "cpu",
        "cuda",
        "cuda",
    ]
    assert run("sudoku", "solve", "--count", 9, "--json").summary()["device"] == "cpu"


@pytest.fixture
def slow_clock(gpus, monkeypatch):
    """Two GPUs that record what they are asked to do, and a CPU that takes `seconds_each` for a puzzle."""
    gpus()
    machine = SimpleNamespace(now=0.0, seconds_each=0.0, events=[])
    solve = sudoku.solve

    def timed_solve(puzzles, device, **options):
        if torch.device(device).type == "cuda":
            machine.events.append(len(puzzles))
        else:
            machine.now += machine.seconds_each * len(puzzles)
        return solve(puzzles, **options)

    def start(device):
        if device.type == "cuda":
            machine.events.append("CUDA")

    monkeypatch.setattr(sudoku, "solve", timed_solve)
    monkeypatch.setattr(answers, "backend_in_use", lambda *_: "triton")
    monkeypatch.setattr(device_choice, "prepare_gpu", lambda *_: machine.events.append("Triton"))
    monkeypatch.setattr("pgm_torch.cli.devices.why_absent", start)
    for module in (answers, device_choice):
        monkeypatch.setattr(module, "work_clock", lambda: machine.now)
    return machine


@pytest.mark.parametrize(
    ("seconds_each", "flags", "events"),
    [
        (1e-4, [], []),
        (1e-2, [], ["Triton", "CUDA", 2000]),
        (1e-2, ["--chunk-size", 1000], ["Triton", "CUDA", 1000, 1000]),
        (1e-2, ["--chunk-size", 50], ["Triton", "CUDA", *[50] * 39]),
        (1e-4, ["--device", "cuda"], ["Triton", "CUDA", 2000]),
        (1e-2, ["--device", "cpu"], []),
    ],
)
def test_the_measured_rate_chooses_the_device_unless_one_is_given(seconds_each, flags, events, slow_clock, run):
    Path("in").write_text(f"{ANANTHAGOPAL}\n" * 2000)
    slow_clock.seconds_each = seconds_each
    done = run("sudoku", "solve", "in", "--json", *flags)
    assert done.out == f"{ANANTHAGOPAL_SOLVED}\n" * 2000 and done.summary()["device"] == ("cuda" if events else "cpu")
    assert slow_clock.events == events


def test_a_jigsaw_waits_once_for_each_board_that_it_decodes_and_scores_each_generation_on_the_device(cat):
    pieces, _ = jigsaw.scramble(cat, 50)

    def waits(method, **options):
        with second_device(**PROXIES) as device:
            result = jigsaw.solve(pieces, (6, 9), method, device=DEVICE, **options)
        return device.waits.total(), len(result.history)

    # The population goes there in one copy, and its costs come back in another.
    assert waits("genetic", generations=5)[0] - waits("genetic", generations=1)[0] == 2 * 4
    # The first run has the kernels checked.
    _, (few, few_boards), (more, more_boards) = (waits("bp", rounds=n, anchors={0: (0, 0)}) for n in (1, 1, 12))
    assert more - few == more_boards - few_boards > 0
    assert waits("bp", rounds=1) == waits("bp", rounds=12)  # Both are one pass on the torus.


COMMANDS = [
    "sudoku solve small.txt --check-unique",
    "sudoku solve small.txt --check-unique --backend torch",
    "sudoku solve puzzles.txt --backend torch --max-guesses 1",
    "sudoku solve puzzles.txt --backend torch --compare --rounds 2 --plot plot.png -o table.txt",
    "sudoku solve puzzles.txt --backend torch --method sum-product --elimination naked --rounds 1 --finish",
    "sudoku generate --count 3 --size 6",
    "jigsaw unscramble z.png --thumbnail set/cat.png --doubts doubts.png --layout layout.json --key z.key.json",
    "jigsaw unscramble z.png --method greedy --measure mgc",
    "jigsaw bp set/cat.png --grid 3x4 --anchors 1 --maps maps.png --animation run.gif",
    "jigsaw ga set/cat.png --grid 3x4 --generations 1",
    "jigsaw evaluate set --grid 3x4 --rotations --missing 1",
    "jigsaw compare set/cat.png --sizes 1x2 --missing 1 --missing-size 2x2 --repeats 1 -o table.txt",
    "uai model.uai --task MAR MAP PR",
    "uai model.uai --task MAR MAP PR --method bp",
    "infer model.uai --evidence rows.csv --query 0",
    "infer chain.uai --evidence rows.csv --query 0",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_runs_on_a_second_device(command, run, cat):
    Path("set").mkdir()
    write_image("set/cat.png", [cat[:, :150, :200]])
    run("jigsaw", "scramble", "set/cat.png", "--piece-size", 50, "--rotations", "-o", "z.png")
    run("sudoku", "generate", "--count", 4, "-o", "puzzles.txt")
    Path("small.txt").write_text("12343412214343..\n11..............\n")
    Path("model.uai").write_text("MARKOV 3 2 2 2 3 2 0 1 2 1 2 2 2 0" + " 4 1 2 3 5" * 3)
    Path("chain.uai").write_text("MARKOV 3 2 2 2 2 2 0 1 2 1 2" + " 4 1 2 3 5" * 2)
    Path("rows.csv").write_text("1,2\n0,1\n1,\n")
    expected = run(*command.split(), "--device", "cpu")
    with second_device() as device:
        done = run(*command.split(), "--device", "meta")
    assert (done.status, done.out) == (expected.status, expected.out) and "device meta" in done.err
    assert device.launches


def test_the_gpu_route_takes_few_launches_and_waits(run, interpreter):
    Path("in").write_text(f"{ANANTHAGOPAL}\n" * 50)
    with second_device():
        exact_backend("triton", DEVICE, 9)
    with second_device() as device:
        done = run("sudoku", "solve", "in", "--device", "meta", "--json")
    assert done.out == f"{ANANTHAGOPAL_SOLVED}\n" * 50 and done.summary()["backend"] == "triton"
    assert device.launches["search_lanes"] == 1 and device.launches.total() < 60 and device.waits.total() <= 4


def test_the_generator_uses_the_gpu_search(monkeypatch):
    """The CPU kernel stands in for it here, as the interpreter would take minutes."""
    devices_used, expected = [], sudoku.generate(3)
    monkeypatch.setattr(in_kernels.GUARD, "_faults", {DEVICE: None})
    monkeypatch.setattr("pgm_torch.kernels.gpu.guard.find_spec", lambda _: True)
    monkeypatch.setattr(
        backends, "search_on_gpu", lambda *given: devices_used.append(given[0].device) or search_fused(*given)
    )
    with second_device():
        assert torch.equal(sudoku.generate(3, device=DEVICE).cpu(), expected) and devices_used == [DEVICE] * 81


def test_the_stand_in_refuses_to_mix_devices():
    with second_device(), pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device=DEVICE) + torch.ones(2)


def test_the_stand_in_counts_the_bytes_that_cross_either_way():
    with second_device() as device:
        there = torch.ones(100).to(DEVICE)
        there.double()[:10].cpu()
    assert (device.bytes_copied, device.waits.total()) == (480, 2)


def test_a_missing_package_is_named_in_one_line(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "kornia.color", None)
    done = run("jigsaw", "bp", "--grid", "2x2")
    assert done.status == 2 and "error: this needs the module kornia" in done.err
