"""Source models, their file formats, and prediction."""
