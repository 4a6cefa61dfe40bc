"""Real jigsaws, whose pieces have tabs. A point is a complex number, column + row * 1j, and outlines run clockwise."""
