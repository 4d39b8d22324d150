"""From `Estimates` to tests, effects and regions, each a function of contrasts L b."""
