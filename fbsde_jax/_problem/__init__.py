"""What users state, and its one form for every dimension."""
