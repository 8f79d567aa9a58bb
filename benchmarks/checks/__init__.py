"""Checks for contributors, which the report does not publish."""
