"""The experiments and guards that only a PID in a PLC needs."""
