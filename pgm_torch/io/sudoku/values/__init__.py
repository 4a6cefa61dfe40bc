"""From a value, such as a line of cells, a list or a chat message, to a grid of digits."""
