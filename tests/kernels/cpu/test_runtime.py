import importlib.util
import runpy
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from numba.core import caching, event
from numba.core.compiler import CompileResult

from pgm_torch.common.progress import watched_by, work_clock
from pgm_torch.kernels.cpu import compiling

SOURCE = """
from pgm_torch.kernels.cpu.runtime import kernel

def adder(amount):
    @kernel
    def add(number):
        return number + amount + {extra}
    return add
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Write a version of a kernel's source, and import it as a new process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(extra=0):
        (tmp_path / "adders.py").write_text(SOURCE.format(extra=extra))
        spec = importlib.util.spec_from_file_location("adders", tmp_path / "adders.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "adders", module)
        spec.loader.exec_module(module)
        return module.adder

    return load


def run(kernel):
    """Its answer, and whether it came from the cache."""
    return kernel(0), bool(kernel.stats.cache_hits)


def refuse(*_):
    raise OSError("File too large")


def test_a_failed_write_after_an_upgrade_mixes_up_no_kernels(install, monkeypatch, tmp_path):
    assert run(install()(4)) == (4, False) and run(install()(4)) == (4, True)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", refuse)
        assert run(install(100)(9)) == (109, False)
    assert [run(install(100)(amount)) for amount in (9, 4, 9)] == [(109, False), (104, False), (109, True)]
    assert len(list(tmp_path.rglob("*.kernel"))) == 2


def test_a_damaged_or_misplaced_file_is_a_miss(install, tmp_path):
    run(install()(4))
    (four,) = tmp_path.rglob("*.kernel")
    run(install()(9))
    (nine,) = set(tmp_path.rglob("*.kernel")) - {four}
    sound = nine.read_bytes()
    for content in (b"", sound[:999], sound[:2000] + b"\xff" * 8 + sound[2008:], four.read_bytes()):
        nine.write_bytes(content)
        assert run(install()(9)) == (9, False)
    assert run(install()(9)) == (9, True)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (caching, "FunctionCache"),
        (CompileResult, "_rebuild"),
        (CompileResult, "_reduce"),
        (caching._CacheLocator, "ensure_cache_path"),
    ],
)
def test_kernels_compile_if_numba_changes_or_nothing_can_be_cached(owner, name, install, monkeypatch):
    monkeypatch.setattr(owner, name, refuse)
    assert [run(install()(4)) for _ in range(2)] == [(4, False)] * 2


@pytest.mark.parametrize("module", ["caching", "compiler", "event", "serialize"])
def test_a_numba_that_has_moved_an_inner_module_still_runs_kernels(module, install, monkeypatch):
    install()(3)(0)  # Numba itself has then imported all that it needs.
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, f"numba.core.{module}", None)
        runpy.run_path(compiling.__file__)
        kernel = install()(4)
    assert kernel(0) == 4


def test_a_compile_is_announced_and_stops_the_work_clock(install):
    started, kernel = [], install()(1)
    with watched_by(SimpleNamespace(started=started.append, ended=lambda _: None)):
        stopped_before = time.perf_counter() - work_clock()
        kernel(0)
    assert "compiling" in started[-1].notice
    assert (
        time.perf_counter() - work_clock() - stopped_before
        > kernel.get_metadata(kernel.signatures[0])["timers"]["llvm_lock"]
    )


def test_ctrl_c_stops_a_compile_even_where_exceptions_are_dropped(install):
    class Callback(event.Listener):
        def on_start(self, _):
            with suppress(KeyboardInterrupt):  # As ctypes does with one that is raised inside LLVM.
                signal.raise_signal(signal.SIGINT)

        def on_end(self, _):
            pass

    kernel = install()(1)
    with pytest.raises(KeyboardInterrupt), event.install_listener("numba:llvm_lock", Callback()):
        kernel(0)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and kernel(0) == 1
