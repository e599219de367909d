"""The Analysis dock, one module a panel."""
