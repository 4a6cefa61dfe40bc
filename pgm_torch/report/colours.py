"""The colours of all jigsaw pictures: Okabe and Ito's, which colour-blind readers can tell apart."""

GOOD = "#009E73"
BAD = "#D55E00"
TURNED = "#F0E442"
FOREIGN = "#0072B2"
NEUTRAL = "#E8E8E8"
EMPTY = "black"
