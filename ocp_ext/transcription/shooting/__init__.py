"""Single and multiple shooting."""
