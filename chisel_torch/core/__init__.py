"""The protocol. Every rule that the guarantee rests on is enforced in this package."""
