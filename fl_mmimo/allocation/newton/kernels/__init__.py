"""The compiled steps of the Newton method. Python calls the two solvers and readout.py."""
