from math import inf

import pytest

from pgm_torch.inference.exact import run
from pgm_torch.inference.exact.chains import backends


@pytest.fixture(autouse=True, params=["in torch", "in kernels"])
def only_sweeps(request, monkeypatch):
    """A graph that is not recognised as a chain fails."""
    monkeypatch.setattr(run, "TreeSolver", None)
    monkeypatch.setattr(backends, "_FEWEST_WEIGHTS_FOR_KERNELS", inf)
    monkeypatch.setattr(backends, "_FEWEST_VARIABLES_FOR_KERNELS", 1 if request.param == "in kernels" else inf)
