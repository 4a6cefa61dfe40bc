"""A puzzle in memory: a *record* of 32 words, its state and then five that tell how its search stands."""

import triton.language as tl

from pgm_torch.kernels.gpu.runtime import kernel, step

STATE_WORDS = tl.constexpr(27)
SOLUTIONS, GUESSES, DEADLINE, STEPS, OUTCOME = (tl.constexpr(word) for word in range(27, 32))
SEARCHING, FINISHED, OUT_OF_GUESSES, TOO_DEEP = (tl.constexpr(outcome) for outcome in range(4))


@step
def as_block(words: tl.tuple) -> tl.tensor:
    """32 words [LANES] as one block [LANES, 32]. Triton's compile time soars with the number of loads and stores."""
    for level in tl.static_range(5):
        pairs = ()
        for index in tl.static_range(16 >> level):
            pairs += (tl.join(words[index], words[index + (16 >> level)]),)
        words = pairs
    return tl.reshape(words[0], (words[0].shape[0], 32))


@step
def as_words(block: tl.tensor) -> tl.tuple:
    words = (tl.reshape(block, (block.shape[0], 2, 2, 2, 2, 2)),)
    for level in tl.static_range(5):
        firsts, seconds = (), ()
        for index in tl.static_range(1 << level):
            first, second = tl.split(words[index])
            firsts, seconds = firsts + (first,), seconds + (second,)
        words = firsts + seconds
    return words


@kernel
def write_records(clues: tl.tensor, records: tl.tensor, count: int, patience: int, LANES: tl.constexpr) -> None:
    """From uint8 clues [B, 81]."""
    puzzle = (tl.program_id(0) * LANES + tl.arange(0, LANES))[:, None]
    word = tl.arange(0, 32)[None, :]
    is_state = (puzzle < count) & (word < STATE_WORDS)
    band_start = clues + puzzle * 81 + word % 3 * 27
    bits = tl.zeros((LANES, 32), tl.int32)
    for cell in range(27):
        clue = tl.load(band_start + cell, is_state, 0).to(tl.int32)
        bits |= ((clue == 0) | (clue == word // 3 + 1)).to(tl.int32) << (cell + cell // 9)
    ledger = tl.where(word == DEADLINE, patience, 0)
    tl.store(records + puzzle * 32 + word, tl.where(is_state, bits, ledger), puzzle < count)


@kernel
def read_grids(clues: tl.tensor, records: tl.tensor, grids: tl.tensor, count: int, LANES: tl.constexpr) -> None:
    """uint8 grids [B, 81]: each record's solution, or else its clues."""
    place = tl.program_id(0) * LANES + tl.arange(0, LANES)
    record = records + place // 81 * 32
    cell = place % 81
    exists = place < 81 * count
    digits = tl.zeros((LANES,), tl.int32)
    for digit in range(9):
        word = tl.load(record + 3 * digit + cell // 27, exists, 0)
        digits += (digit + 1) * (word >> (cell % 27 + cell % 27 // 9) & 1)
    solved = tl.load(record + SOLUTIONS, exists, 0) > 0
    tl.store(grids + place, tl.where(solved, digits.to(tl.uint8), tl.load(clues + place, exists, 0)), exists)
