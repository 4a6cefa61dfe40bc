"""The best parts of two assignments in one: the partition crossover of Tinós, Whitley and Chicano (2015)."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.local.landscape import Landscape

# A smaller gain in the log score may be rounding.
_LEAST_GAIN = 1e-9


def crossover(landscape: Landscape, first: Tensor, second: Tensor) -> Tensor:
    """States [V] that score at least as well as both `first` and `second` [V].

    The variables on which they differ fall into *blocks* that share no table. Each block takes the better side.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    scores = torch.cat(landscape.scores(torch.stack([first, second], 1)))
    gains = to_numpy(scores[:, 1] - scores[:, 0])
    count = len(first)
    differs = (first != second)[landscape.links.variables]
    # The nodes of this graph are the variables, followed by the tables.
    ends = to_numpy(landscape.links.variables[differs]), count + to_numpy(landscape.links.tables[differs])
    _, blocks = connected_components(coo_array((np.ones(len(ends[0])), ends), (len(gains),) * 2), directed=False)
    is_better = np.bincount(blocks, gains) > _LEAST_GAIN
    return torch.where(torch.from_numpy(is_better[blocks[:count]]).to(first.device), second, first)
