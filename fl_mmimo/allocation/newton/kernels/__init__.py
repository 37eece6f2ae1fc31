"""The compiled steps of the Newton method. Python calls only entries.py and readout.py."""
