"""All that is kept only to open format 1. Nothing else may use it, and what it computes must never change."""
