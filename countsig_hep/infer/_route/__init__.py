"""The one route from a question to its result. `solve` reads from top to bottom."""
