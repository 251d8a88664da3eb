"""Turning a solution file into one that another tool can use."""
