"""Finding the grids that may have cut a picture, before any is solved.

1. `frames` proposes rectangles in which the board may lie.
2. `profiles` says how much each line across a frame looks like a seam.
3. `placing` finds `rulings`, which are evenly spaced lines on one axis, and `gaps` measures what lies at them.
4. `proposals` pairs the choices of both axes, and `features` describes each grid that results.
5. `candidates` ranks them by the fitted weights, and cuts away what a game has drawn round every tile.
"""
