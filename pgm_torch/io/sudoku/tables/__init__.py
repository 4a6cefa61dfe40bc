"""Data sets as tables: one puzzle a row, beside ids, ratings and perhaps its solution."""
