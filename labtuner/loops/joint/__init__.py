"""Several loops tuned together: their twin, their design, their experiments and their result."""
