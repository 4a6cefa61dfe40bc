"""Exact inference. `run` works through a batch with one of two solvers.

That of the package `chains` sweeps a chain each way. `tree` takes any model, in three stages:

1. Structure. `network` makes the model tables alone, and `pruning` takes out the states that its zeros rule out.
2. Plan. `ordering` proposes orders of elimination, `contraction` turns one into a tree of pairwise products,
   `annealing` improves that tree, and `planning` groups its products into steps. `search` directs them, by the
   estimates of `costs`.
3. Arithmetic. `whole` runs `passes` up and down the tree, whose steps are `products`, and `choosing` picks states.
   `slicing` repeats that for each slice of a model that is too wide.
"""
