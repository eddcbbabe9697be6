"""Strategy `learnt`: learns the model of `learnt_mpc`, plans on it, and tunes what is left."""
