"""One round: what the server knows, planning, settling, and the policy's view."""
