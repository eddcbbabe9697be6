"""The controllers that labtuner can host and simulate."""
