"""Exact inference. `run` works through a batch with one of two solvers.

`chain` sweeps a chain each way. `tree` takes any model: `network` makes it tables alone, `ordering` picks the order
of elimination, `planning` turns that into a junction tree of pairwise products, and `passes` sends messages up and
down it.
"""
