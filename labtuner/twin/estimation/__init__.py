"""Fits any nonlinear state-space model to runs: the equations and the black box alike."""
