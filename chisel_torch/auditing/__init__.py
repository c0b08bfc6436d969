"""Where is a model worse, by one of its metrics?"""
