"""The search: a belief about every tuning, a source of candidates, a step limit, and one recommendation."""
