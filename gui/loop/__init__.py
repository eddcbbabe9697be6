"""PID loops as an engineer judges them: their models, their tunings side by side, and a slider."""
