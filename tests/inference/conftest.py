from math import inf

import pytest

from pgm_torch.inference import backends, reweighted


@pytest.fixture(params=["in torch", "in kernels"])
def either_form(request, monkeypatch):
    """Small graphs would not get the kernels otherwise."""
    fewest = 1 if request.param == "in kernels" else inf
    monkeypatch.setattr(backends, "_FEWEST_TERMS_FOR_KERNELS", fewest)
    monkeypatch.setattr(reweighted, "_FEWEST_EDGES_FOR_KERNEL", fewest)
