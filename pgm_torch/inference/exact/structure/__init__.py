"""A model as tables alone, less the states that its zeros rule out."""
