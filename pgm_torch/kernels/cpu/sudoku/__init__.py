"""The exact sudoku search, one puzzle to a SIMD lane; and the decoding of beliefs."""
