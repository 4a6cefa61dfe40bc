"""Reading and writing sudoku files.

1. `reader` tells a file's form. Each form, in `text`, `tables` or `containers`, yields `records` of named fields.
2. `fields` chooses the puzzle's field and the fields that hold answers.
3. `values` turns a field's value into a grid.
4. `output` writes the `batches` that result.

Regular 9x9 rows take shortcuts, which tests hold equal to this path.
"""
