"""The session, and the maps of its cohort and result."""
