"""Filters that remove false or redundant points from the global control-point set."""
