"""Records and tables, spelled in each format."""
