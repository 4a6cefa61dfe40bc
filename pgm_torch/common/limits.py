"""The largest inputs that are accepted. Each is checked before anything of that size is allocated."""

MAX_GRID_SIZE = 36
MAX_LINE_LENGTH = 1 << 20
MAX_FIELD_LENGTH = 1 << 24
# Lines or records in a row, in a sudoku file, of which none is a sound puzzle.
MAX_RUN_WITHOUT_PUZZLES = 100_000
# JSON, spreadsheets, bundles of arrays and models are parsed whole. Text, JSON Lines, Parquet and .npy files stream.
MAX_DOCUMENT_BYTES = 1 << 28
# Rows times columns, over all the sheets of a workbook.
MAX_WORKBOOK_CELLS = 1 << 25
MAX_PIXELS = 250_000_000
MAX_PIECES = 200_000
MAX_ZIPPED_PIECES_BYTES = 1 << 30
MAX_WEIGHTS_BYTES = 1 << 24
MAX_TABLE_ENTRIES = 1 << 26
MAX_ARITY = 26
# Variables times the most states that any of them has.
MAX_BELIEF_ENTRIES = 1 << 28
# Draws times variables times the batch, in one call of `sample`.
MAX_SAMPLED_STATES = 1 << 30
# Pieces, times 4 with rotations, for whatever needs a table of all pairs.
MAX_DENSE_VARIANTS = 12_000
MAX_BP_BYTES = 12 << 30
MAX_SEARCH_PLACES = 1200
# The defaults for exact inference, which callers may raise. The work takes two cores about two minutes.
MAX_EXACT_BYTES = 3 << 30
MAX_EXACT_WORK = 5e9
# Published tables are rounded. Probabilities that are further than this from summing to 1 are a mistake.
ROUNDING_OF_PROBABILITIES = 0.021
