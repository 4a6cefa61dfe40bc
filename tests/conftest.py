import json
import os
import re
import signal
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from pgm_torch.benchmarks.gpu.counts import skip_overflow_checks
from pgm_torch.cli import main

# A job in the background inherits an ignored Ctrl-C, and would pass that on to the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

if find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
    settings.load_profile("seeded")

WORTH_A_GPU = re.compile(r"^ *def test_\w+\([^)]*\b(device|gpu)\b", re.MULTILINE)


def asks_for_gpu(config):
    return config.getoption("markexpr").split()[:2] in (["gpu"], ["gpu", "and"])


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports only the files that have such tests, since the others may need optional packages."""
    if not asks_for_gpu(config):
        return None
    files = collection_path.rglob("test_*.py") if collection_path.is_dir() else [collection_path]
    return not any(file.suffix == ".py" and WORTH_A_GPU.search(file.read_text()) for file in files) or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    best_device = "cuda" if torch.cuda.is_available() else "cpu"
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        runs_kernels = "gpu" in item.fixturenames and "interpreter" not in item.fixturenames
        if runs_kernels or parameters.get("device") == best_device:
            item.add_marker("gpu")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A machine with a GPU may lack a package that only some of the product needs. `-m gpu` skips those tests."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        package = error.name.partition(".")[0]
        if not asks_for_gpu(item.config) or find_spec(package):
            raise
        pytest.skip(f"it needs {package}")


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


class PublicData:
    """The public data sets, which are no part of the project. A test that asks for one that is absent is skipped."""

    def __init__(self, folder):
        self._folder = folder

    def matching(self, pattern):
        """The paths that match, in order. There is at least one."""
        paths = sorted(self._folder.glob(pattern)) if self._folder.is_dir() else []
        if not paths:
            pytest.skip(f"PGM_TORCH_DATA does not name a folder that holds {pattern}")
        return paths

    def path(self, name):
        return self.matching(name)[0]


@pytest.fixture(scope="session")
def data():
    return PublicData(Path(os.environ.get("PGM_TORCH_DATA") or os.devnull))


@pytest.fixture(scope="session")
def photographs():
    return pytest.importorskip("skimage.data")


@pytest.fixture(scope="session")
def cat(photographs):
    """A photograph with texture everywhere, 300x451."""
    return torch.from_numpy(photographs.chelsea()).permute(2, 0, 1).contiguous()


@pytest.fixture(scope="session")
def coffee(photographs):
    return torch.from_numpy(photographs.coffee()).permute(2, 0, 1).contiguous()


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Run `pgm-torch` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = main([str(each) for each in arguments])
        out, err = capfd.readouterr()
        err = re.sub("note: compiling .*\n", "", err)  # That depends on which test came first.
        return SimpleNamespace(status=status, out=out, err=err, summary=lambda: json.loads(err.splitlines()[-1]))

    return call


@pytest.fixture
def one_thread():
    """Call it to go on with one thread."""
    before = torch.get_num_threads()
    yield lambda: torch.set_num_threads(1)
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def gpu():
    """Where Triton kernels run: on CUDA, or else on the CPU under the interpreter."""
    pytest.importorskip("triton")
    if not torch.cuda.is_available():
        skip_overflow_checks()
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def interpreter(gpu):
    """For tests that run a kernel on the stand-in device, which refuses one that is compiled."""
    if gpu.type == "cuda":
        pytest.skip("the stand-in runs kernels under Triton's interpreter")
