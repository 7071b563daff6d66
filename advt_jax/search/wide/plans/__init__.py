"""The long open-loop plans, which look beyond the tree."""
