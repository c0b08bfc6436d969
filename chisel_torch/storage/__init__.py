"""Versioned formats and their migrations, apart from the classes that they rebuild."""
