"""A whole run: its options, and the steps that take each round to its record."""
