"""The figures of the manual. Run each module from the root of a clone, as README.md here lists them."""
