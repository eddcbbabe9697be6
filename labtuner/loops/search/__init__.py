"""Strategy `loop`: fit a linear twin, run its best robust tuning, and repeat until little can be gained."""
