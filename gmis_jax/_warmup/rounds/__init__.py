"""Rounds: draw, raise the temperature and refit, by importance sampling or by SMC."""
