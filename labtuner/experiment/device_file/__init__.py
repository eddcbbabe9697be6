"""A device that the user drives from a Python file, which runs in a process of its own."""
