"""The bootstrap and permutation tests, with the random draws and the rounds that they share."""
