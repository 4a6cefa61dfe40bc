"""`check-gpu` on the stand-in device, with the CPU's kernels in place of Triton's."""

import pytest
import torch

from pgm_torch.benchmarks.gpu import agreement
from pgm_torch.benchmarks.gpu.proxies import PROXIES
from pgm_torch.benchmarks.gpu.second_device import second_device
from pgm_torch.sudoku.exact import SEARCH_GUARD, backends, on_gpu
from pgm_torch.sudoku.exact.fused import search_fused
from pgm_torch.sudoku.probabilistic import MESSAGE_GUARD

pytest.importorskip("triton")


@pytest.fixture
def check_gpu(run, monkeypatch):
    for module in (agreement, backends, on_gpu):
        monkeypatch.setattr(module, "search_on_gpu", search_fused)
    for guard in (SEARCH_GUARD, MESSAGE_GUARD):
        monkeypatch.setattr(guard, "_faults", {})
        monkeypatch.setattr(guard, "_warned", set())

    def call(**faulty):
        with second_device(**PROXIES | faulty):
            done = run("check-gpu", "--device", "meta", "--count", 12, "--piece-size", 128, "--json")
        done.failed = [row["kernel or job"] for row in done.summary()["rows"] if row["result"] != "ok"]
        return done

    return call


@pytest.mark.skipif(torch.cuda.is_available(), reason="the stand-in needs Triton's interpreter")
class TestOnTheStandIn:
    def test_one_table_has_every_kernel_every_job_and_the_versions(self, check_gpu):
        done = check_gpu()
        assert done.status == 0 and done.failed == []
        assert all(name in done.out for name in [*agreement.CHECKS, "card meta", "triton 3.", "600 sudokus, exact"])
        jobs = done.summary()["rows"][len(agreement.CHECKS) :]
        assert [row["speed-up"] for row in jobs] == [row["CPU seconds"] / row["GPU seconds"] for row in jobs]
        assert len(jobs) == 4

    def test_a_wrong_kernel_fails_its_row_and_the_jobs_that_would_fall_back(self, check_gpu):
        done = check_gpu(balance_matrices=lambda *_, **__: None)
        assert done.status == 1
        assert done.failed == ["balance_matrices", "12 sudokus, sum-product", "12 sudokus, sinkhorn"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_with_no_gpu_it_says_so(run):
    done = run("check-gpu")
    assert done.status == 2 and done.err.startswith("error: there is no GPU to check: ") and not done.out
