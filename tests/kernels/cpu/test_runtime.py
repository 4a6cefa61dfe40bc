import pytest

from pgm_torch.kernels.cpu import runtime


@pytest.mark.parametrize("step", ["ensure_cache_path", "save"])
def test_kernels_run_where_nothing_can_be_cached(step, monkeypatch):
    from numba.core import caching

    def refuse(*_):
        refused.append(step)
        raise PermissionError("read-only file system")

    refused = []
    monkeypatch.setattr(caching.IndexDataCacheFile if step == "save" else caching._CacheLocator, step, refuse)
    assert runtime.kernel(lambda number: number + 1)(2) == 3 and refused
