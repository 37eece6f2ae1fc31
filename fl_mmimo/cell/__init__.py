"""The world, whoever is chosen: the scenario, devices, channels and movement."""
