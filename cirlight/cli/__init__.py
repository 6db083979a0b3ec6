"""The command line. Nothing here is meant to be imported by users."""
