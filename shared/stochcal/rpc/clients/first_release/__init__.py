"""A centre's side of the first release's rounds, for a federation that can have no runs."""
