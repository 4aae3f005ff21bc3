"""Searches for the rough placement of one overview on another, and its verification."""
