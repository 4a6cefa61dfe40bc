"""Exact inference on a chain, as in a hidden Markov model or a linear-chain CRF: one sweep each way, with no plan."""
