"""Methods: each a space and a propagator, with what they cost, and the table that picks one."""
