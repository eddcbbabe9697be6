"""An experiment on any tags: checks before the first write, guarded writes and the sampling loop."""
