"""Probabilities as people read them."""


def chance_in_words(probability: float | None) -> str:
    """As a percentage, rounded down, and never 0% or 100%, which a model cannot know."""
    if probability is None:
        return "not known"
    if probability > 0.99 or probability < 0.01:
        return "over 99%" if probability > 0.99 else "under 1%"
    return f"{int(100 * probability + 1e-9)}%"
