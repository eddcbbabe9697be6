"""Tune process controllers by experiment."""
