"""The physics of a round: channels, rates, energy, and the audit of an allocation."""
