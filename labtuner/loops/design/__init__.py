"""A loop's margins and errors on a linear process, and the robust tuning that they lead to."""
