"""One module for each command. Its `run` is collective, and returns the rows of a summary."""
