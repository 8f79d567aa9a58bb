"""An emulator of the predictions, learned in rounds, for budgets too small for exact draws."""
