"""The one way to learn: revealed rows, a backbone trained online, and the last layer on top."""
