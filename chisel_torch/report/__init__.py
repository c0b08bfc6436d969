"""Descriptions, plots and the HTML report."""
