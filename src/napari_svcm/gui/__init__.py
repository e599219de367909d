"""Docks, layers, workers, reader, writer and sample data: the only importer of napari and Qt."""
