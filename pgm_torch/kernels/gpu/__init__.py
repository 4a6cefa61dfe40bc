"""Triton kernels. Only `guard` may be imported before it has found that Triton works."""
