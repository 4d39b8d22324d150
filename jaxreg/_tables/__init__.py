"""From any dataframe to numbers and codes. Nothing here knows any statistics."""
