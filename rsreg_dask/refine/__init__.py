"""Area-based refinement of a mapping, one tile at a time."""
