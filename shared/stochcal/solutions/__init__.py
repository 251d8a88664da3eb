"""Solutions in memory and on disk: checkpoints, H5parm and SAGECal text."""
