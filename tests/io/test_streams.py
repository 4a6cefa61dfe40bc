import io
import tracemalloc

import pytest

from pgm_torch import InputError
from pgm_torch.io import streams


def test_a_long_line_is_joined_once(monkeypatch):
    """Joining it at every block is what takes quadratic time."""
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 1 << 12)
    source = streams.Source(io.BytesIO(b"7" * (4 << 20)), "long")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="long:1: a line may have at most"):
            list(streams.text_blocks(source, 3 << 20))
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()
