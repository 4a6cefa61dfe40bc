"""Finding a picture's grid: where the board is (frames), and where it is cut (profiles, lattices)."""
