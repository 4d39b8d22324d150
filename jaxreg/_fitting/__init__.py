"""From rows to a `Fit`."""
