"""One round: what the server knows, its plan, the clients' replies, and settling."""
