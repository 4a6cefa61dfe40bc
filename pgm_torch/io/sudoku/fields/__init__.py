"""From records of named fields to puzzles and the answers to check, in the same way for every form of file."""
