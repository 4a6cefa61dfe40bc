"""What only a real process shows: start-up, pipes, kills and ranks."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from pgm_torch import sudoku
from pgm_torch.io.images import write_image
from pgm_torch.io.sudoku.writers.formats import grid_lines

SCRIPT = [sys.executable, str(Path(__file__).parents[2] / "scripts" / "solve_sudoku_batch.py")]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

# A run that takes a tenth of a second for each chunk, so that it can be broken off.
SLOW_PROGRAM = """
import time
from pgm_torch.cli import main
from pgm_torch.io.journal import Journal
append = Journal.append
Journal.append = lambda *arguments: (append(*arguments), time.sleep(0.1))
raise SystemExit(main(command="sudoku solve"))
"""
SLOW = [sys.executable, "-c", SLOW_PROGRAM]


@pytest.fixture
def answers(run):
    puzzles = sudoku.generate(3000)
    Path("in").write_bytes(grid_lines(puzzles.numpy()))
    return grid_lines(sudoku.solve(puzzles).grids.numpy())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def torchrun(*arguments):
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    ]
    command = [sys.executable, *launcher, "-m", "pgm_torch", *arguments, "--device", "cpu"]
    return subprocess.run(command, **PIPES, timeout=200, env=os.environ | loopback())


def loopback():
    return {"GLOO_SOCKET_IFNAME": next(name for _, name in socket.if_nameindex() if name.startswith("lo"))}


def wait_for(path, process):
    while not Path(path).exists():
        assert process.poll() is None
        time.sleep(0.005)


def test_help_imports_nothing_heavy():
    done = subprocess.run([SCRIPT[0], "-X", "importtime", SCRIPT[1], "--help"], **PIPES, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--check-unique" in done.stdout and "argparse" in imported and not imported & {"torch", "numpy"}


def test_standard_input_into_a_pipe_that_closes(answers):
    with (
        open("in") as source,
        subprocess.Popen([*SCRIPT, "-", "--chunk-size", "100"], stdin=source, **PIPES) as process,
    ):
        assert process.stdout.readline() == answers[:82]
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_a_dead_rank_fails_the_run_and_resume_finishes_it(answers, run):
    arguments = ["in", "-o", "out", "--chunk-size", "2"]
    world = os.environ | loopback() | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    leader, other = (
        subprocess.Popen([*SLOW, *arguments, "--device", "cpu"], env=world | {"RANK": rank}, **PIPES) for rank in "01"
    )
    try:
        wait_for("out.progress", leader)
        other.kill()
        error = leader.communicate(timeout=60)[1].decode()
    finally:
        for process in (leader, other):
            process.kill()
    assert (
        leader.returncode == 2 and "another rank has died" in error and "--resume" in error and not Path("out").exists()
    )
    assert (
        run("sudoku", "solve", *arguments, "--resume", "--device", "cpu").status == 0
        and Path("out").read_bytes() == answers
    )


def two_ranks(*arguments, other_arguments=None, leader_prelude=""):
    """Run `sudoku solve` as two ranks. Returns each one's exit status and standard error."""
    world = os.environ | loopback() | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    program = "from pgm_torch.cli import main; raise SystemExit(main(command='sudoku solve'))"
    commands = [[leader_prelude + program, *arguments], [program, *(other_arguments or arguments)]]
    processes = [
        subprocess.Popen([sys.executable, "-c", *command, "--device", "cpu"], env=world | {"RANK": str(rank)}, **PIPES)
        for rank, command in enumerate(commands)
    ]
    try:
        errors = [process.communicate(timeout=200)[1].decode() for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [process.returncode for process in processes], errors


def test_ranks_that_would_plan_differently_follow_the_first(answers):
    other_sizes = "from pgm_torch.cli.sudoku import input; input._chunk_sizes = lambda *_: [700] * 3;"
    statuses, _ = two_ranks("in", "-o", "out", leader_prelude=other_sizes)
    assert statuses == [0, 0] and Path("out").read_bytes() == answers


@pytest.mark.parametrize(
    ("theirs", "cause"), [("changed", "the input"), ("longer", "the input"), ("in --check-unique", "check_unique")]
)
def test_ranks_that_disagree_fail_and_leave_no_output(theirs, cause, answers):
    lines = Path("in").read_bytes().splitlines(keepends=True)
    Path("changed").write_bytes(b"".join([*lines[:-1], lines[0]]))
    Path("longer").write_bytes(b"".join([*lines, lines[0]]))
    flags = ["-o", "out", "--chunk-size", "750"]
    statuses, errors = two_ranks("in", *flags, other_arguments=[*theirs.split(), *flags])
    assert statuses == [2, 2] and f"disagree about {cause}" in errors[0] and not Path("out").exists()


def test_a_second_run_is_refused_and_torchrun_resumes_a_killed_one(answers, run):
    arguments = ["in", "-o", "out", "--chunk-size", "7"]
    with subprocess.Popen([*SLOW, *arguments, "--device", "cpu"]) as process:
        wait_for("out.progress", process)
        others = [run("sudoku", "solve", *arguments, *flags) for flags in ([], ["--resume"])]
        process.kill()
    assert all(other.status == 2 and "another run is writing" in other.err for other in others)
    assert not Path("out").exists()
    done = torchrun("sudoku", "solve", *arguments, "--resume")
    assert done.returncode == 0 and done.stderr.count(b"3,000 solved") == 1 and Path("out").read_bytes() == answers


def test_torchrun_evaluates_as_one_process_does(run, coffee):
    Path("set").mkdir()
    for index in range(3):
        write_image(f"set/{index}.png", [coffee[:, 100 * index :][:, :100, :150]])
    arguments = ("jigsaw", "evaluate", "set", "--piece-size", "10", "--jpeg-quality", "80", "--format", "csv")
    alone = run(*arguments, "--device", "cpu").out
    assert torchrun(*arguments).stdout.decode() == alone and len(alone.splitlines()) == 5


def test_a_terminal_sees_the_start_and_a_total(answers):
    terminal, other_end = os.openpty()
    command = [*SCRIPT, "in", "-o", "out", "--method", "sequential", "--rounds", "9999", "--chunk-size", "9"]
    shown = b""
    with subprocess.Popen([*command, "--elimination", "none"], stderr=other_end) as process:
        os.close(other_end)
        while b"/3,000" not in shown:
            shown += os.read(terminal, 999)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):
            while more := os.read(terminal, 999):
                shown += more
    os.close(terminal)
    assert process.returncode == 130 and b"puzzles:" in shown and re.search(rb" \rinterrupted: .*\n$", shown)


def test_the_library_works_in_a_thread_that_outlives_the_main_one():
    program = """
import threading, torch
from pgm_torch import sudoku
def late():
    threading.main_thread().join()
    print(int(sudoku.solve(torch.zeros(99, 9, 9)).solved.sum()))
threading.Thread(target=late).start()
"""
    assert subprocess.run([sys.executable, "-c", program], **PIPES).stdout.strip() == b"99"


def test_importing_the_library_leaves_the_allocator_alone():
    """Freeing one large block is what changes glibc's thresholds."""
    program = """
import torch, tracemalloc
tracemalloc.start()
import pgm_torch.common.tensors
print(tracemalloc.get_traced_memory()[1])
"""
    assert int(subprocess.run([sys.executable, "-c", program], **PIPES).stdout) < 16 << 20


def test_the_main_commands_do_not_wait_for_torchvision(tmp_path):
    code = "import sys; from pgm_torch.cli import main; main(sys.argv[1:]); sys.exit('torchvision' in sys.modules)"
    for command in ("jigsaw bp --grid 2x2", "sudoku solve --count 1"):
        subprocess.run([sys.executable, "-c", code, *command.split()], cwd=tmp_path, check=True)
