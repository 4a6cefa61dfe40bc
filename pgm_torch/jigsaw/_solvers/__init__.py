"""One file for each method. A solver takes a `Problem` and returns a `Result`."""
