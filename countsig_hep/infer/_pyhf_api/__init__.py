"""pyhf's `hypotest` and its calculators, with our results behind them."""
