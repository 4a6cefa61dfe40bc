"""Exact inference: `ordering` picks the order of elimination, `planning` turns it into a junction tree of
pairwise products, `passes` sends messages up and down it, and `run` does that for a batch.
"""
