"""The exact search for 9x9 sudokus, one puzzle to a GPU thread."""
