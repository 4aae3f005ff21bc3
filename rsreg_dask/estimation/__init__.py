"""The course of a registration, from two planes to a judged mapping."""
