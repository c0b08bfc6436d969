"""All that is kept only to open what earlier releases stored. It gives today's records."""
