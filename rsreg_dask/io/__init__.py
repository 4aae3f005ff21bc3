"""Scenes, georeferencing, outputs, point files and saved registrations."""
