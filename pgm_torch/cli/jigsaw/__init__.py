"""The `jigsaw` commands: their flags, and a driver for each."""
