"""The fit behind a result: its parameters, its yields and its goodness."""
