"""Local search for a good assignment, where the best one is out of reach.

`landscape` scores assignments and single changes to them, `crossover` joins the best parts of two assignments, and
`search` alternates simulated annealing with that.
"""
