"""The lines that laboratories use. Their true values are fixed numbers, with no population behind them."""
