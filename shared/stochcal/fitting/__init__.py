"""Fitting a chain of terms to an `Objective`: the start, the search, the descent and the marks.

Nothing here reads data or knows of agents and centres.
"""
