"""The bootstrap: its schemes, its intervals and its simultaneous band."""
