"""Sizes past which input is refused at once. All lie well above real use."""

STUDY_BYTES = 256 * 1024
PARAMETERS = 200
SIGNALS = 100
CONSTRAINTS = 50
RESULTS = 50
CONTEXT = 10
PENDING = 100
STEPS = 100_000
REPLICATES = 1_000
BUDGET = 10_000
EXPRESSION_CHARACTERS = 2_000
EXPRESSION_DEPTH = 50
IMPORT_BYTES = 100 * 1024 * 1024
NUMBER = 1e100
"""The largest size of a number in a study. A product of three such is still a finite float."""
MESSAGE_BYTES = 4 * 1024 * 1024
