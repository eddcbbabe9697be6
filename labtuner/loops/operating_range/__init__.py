"""One tuning for a loop's whole range: where to test, how to get there, and what the points show together."""
