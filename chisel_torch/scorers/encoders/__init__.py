"""Pretrained models of texts and images, and their cache."""
