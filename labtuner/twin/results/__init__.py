"""Learns a result that the lab reports from the traces of the batches that gave it."""
