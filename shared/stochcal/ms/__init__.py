"""Measurement Set input and output; the only package that imports casacore."""
