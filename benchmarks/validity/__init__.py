"""Does the guarantee hold?"""
