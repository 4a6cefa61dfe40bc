"""Which column is the puzzle, which hold answers, and which hold other rules."""
