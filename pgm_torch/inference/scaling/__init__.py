"""Sinkhorn scaling: the rows and columns of matrices are rescaled in turn to given sums."""
