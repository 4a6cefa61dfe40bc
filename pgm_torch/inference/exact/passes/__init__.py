"""The arithmetic: `messages` go up and down a tree of `products`, for each slice of a model that is too wide."""
