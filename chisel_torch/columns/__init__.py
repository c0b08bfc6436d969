"""What a column is and how it is written: inferred once, and applied to every new row."""
