"""Exact inference. `run` works through a batch with one of two solvers.

That of `chains` sweeps a chain each way. `tree` takes any model, in the stages `structure`, `plan` and `passes`.
"""
