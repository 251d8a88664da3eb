"""Adding and changing columns, so that a kill at any time leaves a set that opens."""
