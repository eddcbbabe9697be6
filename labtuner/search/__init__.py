"""The searches that propose tunings."""
