"""Combining the solutions of two times or two frequencies, whatever file they came from."""
