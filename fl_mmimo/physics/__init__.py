"""The model of one round: its problem, the radio, the processors and the energy."""
