"""How good are the subgroups?"""
