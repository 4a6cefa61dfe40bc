"""Reading and writing sudoku files. There is one way through, which `pipeline` runs.

1. Each of the `forms` yields `tables` of named columns.
2. `fields` gives the columns their roles: the puzzle, answers, and other rules.
3. `grids` turns a value, or a whole column, into grids.
4. The `writers` take the same tables, with our columns added.
"""
