from types import SimpleNamespace

import pytest
import torch

from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device

runtime = pytest.importorskip("pgm_torch.kernels.gpu.runtime")


class Compiled:
    """A kernel whose launches report so many registers."""

    def __init__(self, registers):
        self.registers = registers

    def __getitem__(self, grid):
        return lambda *_, **__: SimpleNamespace(n_regs=self.registers)


@pytest.mark.parametrize(("registers", "warps", "programs"), [(167, 1, 12), (250, 1, 8), (118, 4, 4), (168, 4, 3)])
def test_occupancy_follows_the_registers(registers, warps, programs, monkeypatch):
    monkeypatch.setattr(runtime, "count_multiprocessors", lambda _: 132)
    kernel, values = Compiled(registers), torch.zeros(1)
    assert runtime.most_programs(kernel, values.device, warps) == 132 * 8 // warps
    runtime.launch(kernel, 1, values)
    assert runtime.most_programs(kernel, values.device, warps) == 132 * programs


def test_a_tensor_whose_offsets_would_overflow_is_refused():
    with pytest.raises(MemoryError, match="at most"):
        runtime.launch(Compiled(32), 1, torch.empty(9, 325, 740_000, device="meta"))


def test_the_stand_in_refuses_a_real_launch():
    from triton import JITFunction

    def never_compiled(values):
        pass

    with second_device(), pytest.raises(RuntimeError, match="cannot launch a compiled kernel"):
        JITFunction(never_compiled)[(1,)](torch.zeros(1, device=DEVICE))
