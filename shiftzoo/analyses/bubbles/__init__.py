"""When did it grow explosively?"""
