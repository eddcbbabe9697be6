"""A model of the plant, learnt from logged traces."""
