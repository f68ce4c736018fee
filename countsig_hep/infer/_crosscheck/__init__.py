"""pyhf's asymptotic answer beside ours by every method, with a verdict."""
