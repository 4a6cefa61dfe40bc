"""The `sudoku` commands: their flags, and a driver for each."""
