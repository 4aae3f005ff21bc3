"""Geometric models fitted to control points."""
