"""The simulated cell: its scenario, devices, channels and movement. No policy changes these."""
