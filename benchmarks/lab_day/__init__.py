"""Batches whose product is known only from results that the lab reports afterwards."""
