"""The measurements behind docs/benchmarks.md. Each section yields the rows of one table."""
