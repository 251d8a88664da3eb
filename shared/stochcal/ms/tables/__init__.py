"""Casacore's tables, whatever they hold: opening, locking, cells, tiles and repair after a kill."""
