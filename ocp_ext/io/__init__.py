"""Tables in and out, and the JSON codec of saved solutions."""
