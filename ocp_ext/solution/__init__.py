"""Results, and the check that decides success."""
