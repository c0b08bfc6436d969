"""Write a sheet back with more columns, and every other cell as it was. One module for each format."""
