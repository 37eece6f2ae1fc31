"""Charge a training loop of the user's own: `Run`, its rounds and their turns."""
