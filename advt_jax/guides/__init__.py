"""What a learned guide holds, and how a search reads it. `learning` makes one."""
