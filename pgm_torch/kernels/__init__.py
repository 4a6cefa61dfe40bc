"""Internal: fused CPU kernels, compiled by Numba. Arrays in, arrays out."""
