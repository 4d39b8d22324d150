"""From a user's rows to `Estimates`, and the `Fit` that carries them between calls."""
