"""Tables of a results folder."""
