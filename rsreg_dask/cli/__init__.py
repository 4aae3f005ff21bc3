"""The rsreg command: parse, call the public API, print."""
