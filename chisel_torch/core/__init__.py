"""The guarantee, and nothing else: the mask and its DataLoader, cuts, and the examiner."""
