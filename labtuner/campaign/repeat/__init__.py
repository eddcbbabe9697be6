"""Many seeded campaigns on a simulated plant, to see how well a search does."""
