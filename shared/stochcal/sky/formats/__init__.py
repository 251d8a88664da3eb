"""One reader for each format of sky model, cluster file and region file."""
