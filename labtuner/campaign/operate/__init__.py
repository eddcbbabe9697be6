"""Running a tuned controller on the plant: what is asked for, what is kept, and when to tune again."""
