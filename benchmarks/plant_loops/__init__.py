"""Loops as plants have them: neighbours, cascades, and loops that change over their range."""
