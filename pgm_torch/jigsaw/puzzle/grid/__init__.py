"""Finding the grids that may have cut a picture, before any is solved.

1. `frames` proposes rectangles in which the board may lie.
2. `profiles` says how much each line across a frame looks like a seam.
3. `guessing` proposes `rulings`, which are evenly spaced lines on one axis. `placing` sets them exactly on the seams,
   and `separators` measures what lies there, such as a gutter.
4. `extents` proposes the lines at which the board starts and ends.
5. `search` pairs the choices of both axes, `features` describes each grid that results, and `candidates` ranks them
   by the fitted weights.
6. `rims` finds what a game has drawn round every tile of the best grids, so that it is cut away with the gutters.

A picture of loose pieces on a plain background has no grid; `scattered` finds their `outlines`.
"""
