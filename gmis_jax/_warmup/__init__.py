"""Warm-up: everything that happens before draws are kept. Read `policy.py` first.

`plan`, `outcome`, `handover` and `first_draws` serve every method. The rest is `Auto`'s.
"""
