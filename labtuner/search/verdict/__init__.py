"""Why a tuning is recommended, and whether it beats the present one.

Both are worked out from the logged trials and not taken from the strategy, so that they are also there for a
plug-in's recommendation and for an old log.
"""
