"""The compiled kernels, run in the emulator with its checks for races and bounds on."""

import json
import re
from pathlib import Path

import pytest

import pgm_torch.kernels.gpu
from pgm_torch.benchmarks.setting import run_python

pytest.importorskip("triton")


def declared_kernels():
    sources = [path.read_text() for path in Path(pgm_torch.kernels.gpu.__file__).parent.rglob("*.py")]
    return set(re.findall(r"^@kernel\ndef (\w+)", "\n".join(sources), re.MULTILINE))


def test_every_kernel_agrees_with_the_cpu_and_every_fault_put_in_is_caught(monkeypatch):
    """One test and one process, since Triton must compile here, where the other tests have it interpret."""
    monkeypatch.chdir(Path(__file__).parents[3])
    output, _, _ = run_python("-m", "tests.emulator", "kernels,faults", 80, TRITON_INTERPRET="0")
    outcome = json.loads(output.splitlines()[-1])
    assert set(outcome["kernels"]["launched"]) == declared_kernels() | {
        "update_factors (maxima)",
        "exact_minors (gradient)",
    }
    assert [name for name, agrees in outcome["kernels"]["agrees"].items() if not agrees] == []
    assert {name: complaint.partition(":")[0] for name, complaint in outcome["faults"].items()} == {
        "a stack that is one word short": "out of bounds",
        "the search with no barriers": "race",
        "the permanents with no barriers": "race",
        "balancing with no barriers": "race",
        "a wrong comparison": "differs",
    }
