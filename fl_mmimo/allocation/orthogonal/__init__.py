"""The solvers of FDMA and TDMA, in which no two clients use the same band at the same time."""
