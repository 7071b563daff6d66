"""The wide search on top of a controller that the user has written."""
