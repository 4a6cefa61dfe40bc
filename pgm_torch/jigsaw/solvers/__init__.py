"""One file for each method. A solver takes a `Problem` and returns a `Result`."""

from pgm_torch.jigsaw.solvers.grid_model import chosen_form
from pgm_torch.jigsaw.solvers.search.constraints import DEFAULT_SLACK
from pgm_torch.jigsaw.solvers.search.csp import STRATEGIES, all_solutions
from pgm_torch.jigsaw.solvers.table import METHODS, check_method

__all__ = ["DEFAULT_SLACK", "METHODS", "STRATEGIES", "all_solutions", "check_method", "chosen_form"]
