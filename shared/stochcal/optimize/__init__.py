"""Stochastic optimisers that know no astronomy."""
