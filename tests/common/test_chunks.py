import pytest
import torch

from pgm_torch import sudoku
from pgm_torch.common.devices import in_chunks

WORDS = [
    MemoryError(),
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8 bytes"),
    RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes."),
    RuntimeError("CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported"),
    RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    RuntimeError("std::bad_alloc"),
]


@pytest.mark.parametrize("error", WORDS)
def test_running_out_of_memory_halves_the_chunk_or_gives_one_line(error, run, monkeypatch):
    def work(part):
        if part.stop - part.start > 2:
            raise error
        return part.stop

    assert list(in_chunks(work, 8, 8)) == [2, 4, 6, 8]
    monkeypatch.setattr(sudoku, "generate", lambda *_, **__: work(slice(0, 3)))
    done = run("sudoku", "generate")
    assert done.status == 2 and done.err.startswith("error: out of memory") and done.err.count("\n") == 1


def test_other_errors_pass():
    with pytest.raises(RuntimeError, match="size"):
        list(in_chunks(lambda _: torch.ones(2) + torch.ones(3), 8, 8))
