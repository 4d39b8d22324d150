"""From a `Fit` to tests, effects and regions."""
