"""Images, tables, meshes, atlases and saved results: the only code that knows file formats."""
