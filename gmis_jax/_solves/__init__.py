"""Solve and differentiate the model during a run, and count every call."""
