"""Where the sudoku command solves: on the device that is given, or on the CPU until its own rate shows a long job."""

import os
from argparse import Namespace
from collections.abc import Callable

import torch

from pgm_torch.cli.console import report
from pgm_torch.cli.devices import CUDA_START_SECONDS, choose_device, count_gpus
from pgm_torch.cli.ranks import world_size
from pgm_torch.cli.sudoku.input import Rules
from pgm_torch.common.devices import why_lost
from pgm_torch.common.progress import work_clock
from pgm_torch.sudoku.api import can_use_gpu, prepare_gpu

# Where a backend that is asked for by name runs, unless a device is named too.
_DEVICES = {"fused": "cpu", "triton": "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"}
# A line of 81 cells. It tells roughly how many puzzles a file holds.
_BYTES_PER_PUZZLE = 82
# The first rate comes from samples that grow by this factor, until one takes long enough to be trusted.
_SMALLEST_SAMPLE = 64
_SAMPLE_GROWTH = 8
_TRUSTED_SECONDS = 0.1


def _expected_puzzles(options: Namespace) -> float:
    """For this rank. A pipe counts as none."""
    if not options.files:
        return options.count / world_size()
    size = sum(os.path.getsize(path) for path in options.files if os.path.isfile(path))
    return size / _BYTES_PER_PUZZLE / world_size()


class DeviceChoice:
    def __init__(self, options: Namespace, rules: Rules) -> None:
        self._options = options
        self._rules = rules
        self._expected = _expected_puzzles(options)
        self._done = 0
        self._seconds_each: float | None = None
        wanted = options.device or _DEVICES.get(options.backend)
        self.device = choose_device(wanted, while_starting=self._prepare) if wanted else torch.device("cpu")
        self._is_open = not wanted and count_gpus() > 0

    def _prepare(self, device: torch.device) -> None:
        if self._rules.are_plain and self._rules.size in (None, 9):
            prepare_gpu(self._options.method, self._options.backend, device)

    @property
    def may_use_gpu(self) -> bool:
        return self._is_open or self.device.type != "cpu"

    def expect(self, cpu_seconds: float) -> None:
        """Move to the GPU, if that is still open and the CPU would take longer than starting it."""
        if self._is_open and cpu_seconds > CUDA_START_SECONDS:
            self._is_open = False
            self.device = choose_device(None, while_starting=self._prepare)

    def leave_lost_device(self) -> bool:
        """If a fault has taken the GPU away, go on with the CPU, unless the GPU's backend was asked for by name."""
        reason = why_lost(self.device)
        if not reason or self._options.backend == "triton":
            return False
        report("warning", f"device {self.device} stopped working ({reason}); using the CPU")
        self.device = torch.device("cpu")
        return True

    def _sample_rate(self, count: int, solve_on_cpu: Callable[[slice], object]) -> None:
        sample = _SMALLEST_SAMPLE
        while sample * _SAMPLE_GROWTH <= count:
            step = count // sample
            started = work_clock()
            solve_on_cpu(slice(0, step * sample, step))
            seconds = work_clock() - started
            self._seconds_each = seconds / sample
            if seconds > _TRUSTED_SECONDS:
                return
            sample *= _SAMPLE_GROWTH

    def for_chunk(
        self, count: int, size: int, are_plain: bool, solve_on_cpu: Callable[[slice], object]
    ) -> torch.device:
        """The device for the next `count` puzzles. `solve_on_cpu` solves some of them, to be timed."""
        if not self._is_open or not can_use_gpu(self._options.method, self._options.backend, size, are_plain):
            return self.device
        if self._seconds_each is None:
            self._sample_rate(count, solve_on_cpu)
        # Input that has outrun its estimate, as a pipe does at once, is taken to be half done.
        left = self._expected - self._done if self._expected > self._done else self._done
        self.expect(max(left, count) * (self._seconds_each or 0))
        return self.device

    def record(self, count: int, seconds: float) -> None:
        """Note how long a chunk took."""
        self._done += count
        if count >= _SMALLEST_SAMPLE or seconds > _TRUSTED_SECONDS:
            self._seconds_each = seconds / count
