"""`ordering` proposes orders of elimination, `contraction` turns one into a tree of pairwise products, and `steps`
groups those. `planner` directs them, by the estimates of `costs`.
"""
