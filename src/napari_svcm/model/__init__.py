"""Cohort, design, settings, the three stages put together, and their results."""
