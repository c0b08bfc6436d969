"""Does it install and run elsewhere?"""
