"""The results folder: writing it, resuming it and opening it."""
