"""Reading the visibilities, weights and flags of one field."""
