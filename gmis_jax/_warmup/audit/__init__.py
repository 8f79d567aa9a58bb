"""Audits: look for a mode, a tail or a heavy weight that the fit lacks."""
