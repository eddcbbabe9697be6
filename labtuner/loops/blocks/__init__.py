"""A vendor's PID block: how it is described, and how its traces are checked against that."""
