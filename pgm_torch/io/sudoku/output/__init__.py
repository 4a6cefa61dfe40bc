"""Writing puzzles and answers."""
