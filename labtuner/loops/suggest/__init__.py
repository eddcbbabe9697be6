"""A PID's tuning from recordings alone, with no link to the plant."""
