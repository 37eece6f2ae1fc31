"""Charge the rounds of a stored run or of a log anew, without training."""
