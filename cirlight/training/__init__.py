"""All that imports Lightning, but for the command line."""
