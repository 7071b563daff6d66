"""Where learning goes: the survey before it, the archive of starts, and its exploring actions."""
