"""`solve`: the checked entry, the compiled core, and doubts about a result."""
