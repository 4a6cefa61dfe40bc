"""What every package shares: errors, limits, tensors and devices, and working in chunks."""
