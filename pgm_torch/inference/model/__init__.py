"""Factor graphs: their variables, and each kind of factor."""
