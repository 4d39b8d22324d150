"""Many results taken together."""
