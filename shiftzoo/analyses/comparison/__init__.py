"""Which model predicts best, and are its intervals right?"""
