"""What every family's fit can do: predictions, effects, tests, summaries, saving and export."""
