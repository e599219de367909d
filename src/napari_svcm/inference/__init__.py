"""Corrections, permutations and clusters."""
