"""Reports that a person can read. Wording is kept apart from computing and from layout."""
