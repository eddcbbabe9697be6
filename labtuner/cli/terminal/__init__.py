"""A campaign as the terminal shows it."""
