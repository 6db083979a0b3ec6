"""What only the files of older releases need. `cirlight.checkpoint` alone imports it."""
