"""Matchers: from two nearly aligned tiles to control points."""
