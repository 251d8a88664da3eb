"""SAGECal's solution text."""
