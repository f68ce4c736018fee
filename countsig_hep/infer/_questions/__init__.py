"""The questions, each with its result: Z, CLs, the limit, the interval and the global Z."""
