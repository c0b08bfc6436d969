"""Scorers whose regions are short rules."""
