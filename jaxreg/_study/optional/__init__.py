"""The statistics that `analyze` adds on request. Most need the rows again, not only their sums."""
