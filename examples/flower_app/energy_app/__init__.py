"""Federated averaging of the clients' means."""
