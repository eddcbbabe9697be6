"""Links to rigs: each protocol's client and server, side by side."""
