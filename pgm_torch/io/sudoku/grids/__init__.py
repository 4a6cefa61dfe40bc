"""From text to a grid, by one parser for files and values alike, and its bulk form for a whole column."""
