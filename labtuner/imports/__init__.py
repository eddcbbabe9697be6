"""Earlier trials and recorded traces, brought into a log."""
