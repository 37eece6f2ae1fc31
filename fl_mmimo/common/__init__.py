"""What every part needs: errors, notes, checks, random streams, users' code and compiling."""
