"""The page on which the lab enters results, samples and the context, and takes the operator's step."""
