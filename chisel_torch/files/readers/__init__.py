"""One module for each format. Each has ``read(path, request)``, which yields the file's sheets."""
