"""What the search adds for a problem that limits its costs."""
