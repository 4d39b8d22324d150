"""A `Study` of a table that stays in its query engine, which is sent the sums to make."""
