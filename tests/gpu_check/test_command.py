"""`check-gpu` on the stand-in device, with the CPU's kernels in place of Triton's."""

import json
import os
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch

from pgm_torch.gpu_check import command
from pgm_torch.gpu_check.jobs import JOBS, Job, Sizes
from pgm_torch.gpu_check.kernels import KERNELS
from tests.gpu_check.rehearsal import rehearse, with_cpu_kernels

pytest.importorskip("triton")


@pytest.fixture
def check_gpu(run, capfd):
    def call(*arguments, surround=with_cpu_kernels):
        status = rehearse(surround, "--count", 12, "--piece-size", 128, "--json", *arguments)
        out, err = capfd.readouterr()
        return status, out, {row["row"]: row for row in json.loads(err.splitlines()[-1])["rows"]}

    return call


def without_packages(work):
    """As on a machine that has only what comes with torch and the scientific stack."""
    sys.modules.update(dict.fromkeys(["kornia", "msgspec", "openpyxl", "pysat", "pyarrow"]))
    return with_cpu_kernels(work)


def test_one_table_has_every_kernel_every_job_and_the_versions(check_gpu):
    status, out, rows = check_gpu("-o", "table.md", "--timeout", 600, surround=without_packages)
    assert status == 0 and list(rows) == [*KERNELS, *JOBS] and Path("table.md").read_text() == out
    assert rows.pop("jigsaw-thumbnail")["result"].startswith("skipped: it needs kornia")
    assert {row["result"] for row in rows.values()} == {"ok"}
    assert all(words in out for words in ["card meta", "triton 3.", "| sudoku-exact | 600 sudokus, exact | ok |"])
    assert {line.count("|") for line in out.splitlines()[2:]} == {7}
    jobs = [row for name, row in rows.items() if name in JOBS]
    assert [row["speed-up"] for row in jobs] == [row["CPU seconds"] / row["GPU seconds"] for row in jobs]


def do_nothing(*_, **__):
    pass


def test_a_wrong_kernel_fails_its_row_and_a_job_that_would_fall_back(check_gpu):
    faulty = partial(with_cpu_kernels, balance_matrices=do_nothing)
    status, _, rows = check_gpu("kernel", "sudoku-sinkhorn", surround=faulty)
    assert status == 1 and len(rows) == len(KERNELS) + 1
    failed = [name for name, row in rows.items() if row["result"] != "ok"]
    assert failed == ["kernel-balancing", "kernel-scaling", "sudoku-sinkhorn"]


def crash(device):
    os._exit(9)


def hang(device):
    time.sleep(600)


def at_once(device):
    return {"result": "ok"}


def spoil(device):
    os.environ["SPOILED"] = "yes"
    raise RuntimeError("CUDA error: an illegal memory access was encountered")


def look_around(device):
    is_fresh = "SPOILED" not in os.environ
    return {"result": "ok" if is_fresh and "illegal memory access" in Path("table.md").read_text() else "FAILED"}


def test_a_crash_or_a_device_fault_costs_one_row_and_earlier_rows_are_saved(check_gpu, monkeypatch):
    rows = {work.__name__: command.Row("", work) for work in (crash, spoil, look_around)}
    monkeypatch.setattr(command, "all_rows", lambda _: rows)
    status, _, found = check_gpu("-o", "table.md")
    assert status == 1 and "died with status 9" in found["crash"]["result"] and found["look_around"]["result"] == "ok"


def test_a_row_that_hangs_is_given_up(check_gpu, monkeypatch):
    monkeypatch.setattr(
        command, "all_rows", lambda _: {"hang": command.Row("", hang), "next": command.Row("", at_once)}
    )
    rows = check_gpu("--timeout", 1)[2]
    assert [row["result"] for row in rows.values()] == ["FAILED: no answer within 1 s", "ok"]


@pytest.mark.parametrize(("second", "result"), [(1.0005, "ok"), (1.01, "FAILED"), (torch.nan, "FAILED")])
def test_a_job_is_held_to_its_tolerance(second, result):
    answers = iter(torch.tensor([1, second, second, 1]))
    job = Job("", lambda sizes: lambda device: next(answers), tolerance=1e-3)
    assert command._time_job(job, Sizes(1, 8, 0), torch.device("cpu"))["result"].startswith(result)


def test_rows_are_listed_and_a_wrong_name_is_refused(run):
    assert [line.split()[0] for line in run("check-gpu", "--list", "crf", "grid").out.splitlines()] == ["crf", "grid"]
    assert "did you mean 'sudoku'" in run("check-gpu", "soduku").err


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_with_no_gpu_it_says_so(run):
    done = run("check-gpu")
    assert done.status == 2 and done.err.startswith("error: there is no GPU to check: ") and not done.out
