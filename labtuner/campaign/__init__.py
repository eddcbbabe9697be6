"""A study being run: propose, run, score, log, repeat."""
