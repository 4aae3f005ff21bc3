"""Windows, mappings and interpolation. A point is (x, y); the first pixel's centre is (0, 0)."""
