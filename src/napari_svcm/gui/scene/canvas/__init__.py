"""Maps as layers, and where the viewer looks. It knows nothing of fits."""
