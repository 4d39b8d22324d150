"""How and where a pure function runs. Nothing here knows any statistics."""
