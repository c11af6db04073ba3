"""Signs in the data that something is not as the user meant it."""
