"""`make gpu`: check and time the package on a card, beside the same machine's CPU."""
