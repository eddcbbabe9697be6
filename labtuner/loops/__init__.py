"""All that only PID loops need."""
