"""A loop's result, in words and as a table."""
