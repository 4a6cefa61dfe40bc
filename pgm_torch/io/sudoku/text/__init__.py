"""Plain text: one-line puzzles and grids, among comments, titles and borders."""
