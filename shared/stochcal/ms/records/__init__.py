"""What stochcal leaves in a set for a later run, and the checks that it still holds."""
