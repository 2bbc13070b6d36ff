"""The result, and ways to read, draw and label it."""
