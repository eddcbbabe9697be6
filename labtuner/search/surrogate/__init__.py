"""Gaussian processes of the trials' results (GPflow), and the acquisition on them (trieste)."""
