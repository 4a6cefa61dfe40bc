import json

import pytest

from pgm_torch.benchmarks.setting import run_python

pytest.importorskip("triton")


@pytest.mark.parametrize("target", [75, 80, 90, 120])
def test_every_kernel_compiles_once_and_without_spills(target):
    output = run_python("-m", "pgm_torch.benchmarks.gpu.binaries", target, TRITON_INTERPRET="0")[0]
    binaries = json.loads(output.splitlines()[-1])
    names = [row["kernel"] for row in binaries]
    assert {"search_lanes", "update_factors", "balance_matrices", "relative_digits", "eliminate_candidates"} <= set(
        names
    )
    assert len(set(names)) == len(names)
    assert [row for row in binaries if row["spilled bytes"]] == []
    assert binaries[names.index("search_lanes")]["aligned arguments"] == 2
