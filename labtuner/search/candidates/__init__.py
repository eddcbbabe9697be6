"""Where the tunings come from among which the acquisition chooses."""
