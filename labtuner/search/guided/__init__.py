"""Strategy `guided`: tunings are tried on a twin of the plant before they are run."""
