"""Sudoku files: `reader` finds the form, the other modules each parse one, and `writer` answers."""
