"""The inference engine. Its public names are exported by `pgm_torch` itself.

Inside it, states come first and the batch last, so that reducing over a few states runs along long rows.
"""
