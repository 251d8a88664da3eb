"""A centre's side of a plain solve: one term, with consensus ADMM across its bands."""
