"""`check-gpu` on the stand-in device. Its times mean nothing.

python -m tests.gpu_check.rehearsal --count 12 --piece-size 64     with Triton's interpreter for the kernels' rows
"""

import os
import sys
from contextlib import ExitStack
from functools import partial
from unittest import mock

from pgm_torch.benchmarks.gpu.counts import PROXIES, skip_overflow_checks
from pgm_torch.benchmarks.gpu.second_device import second_device
from pgm_torch.cli import main
from pgm_torch.gpu_check import command, kernels
from pgm_torch.gpu_check.command import Worker
from pgm_torch.sudoku.exact import backends, in_kernels
from pgm_torch.sudoku.exact.in_kernels import search_fused


def with_cpu_kernels(work, **faulty):
    with ExitStack() as stack, second_device(**PROXIES | faulty):
        for module in (kernels, backends, in_kernels):
            stack.enter_context(mock.patch.object(module, "search_on_gpu", search_fused))
        return work()


def with_interpreted_checks(work):
    if work.func is not command._check_kernels:
        return with_cpu_kernels(work)
    skip_overflow_checks()
    with second_device():
        return work()


def rehearse(surround, *arguments):
    """Run the command, with `surround(work)` in its worker."""
    call = Worker.call
    with mock.patch.object(Worker, "call", lambda self, work, timeout: call(self, partial(surround, work), timeout)):
        return main(["--device", "meta", *map(str, arguments)], "check-gpu")


if __name__ == "__main__":
    os.environ["TRITON_INTERPRET"] = "1"
    sys.exit(rehearse(with_interpreted_checks, *sys.argv[1:]))
