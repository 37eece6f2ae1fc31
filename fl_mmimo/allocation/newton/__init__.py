"""The interior-point method in the time variables; docs/method.md derives it."""
