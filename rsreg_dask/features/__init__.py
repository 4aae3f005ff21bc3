"""Detectors and image representations."""
