"""`solve`: the checked entry, the compiled core, and diagnostics of a result."""
