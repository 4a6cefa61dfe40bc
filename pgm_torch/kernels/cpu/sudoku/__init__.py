"""The exact sudoku search, one puzzle to a SIMD lane."""
