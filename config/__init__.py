"""Example studies, run by name."""
