"""The Results dock, one module a panel."""
