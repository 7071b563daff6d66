"""One tree search, and the rules from which each solver is composed."""
