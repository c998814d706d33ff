"""What does the newest point say?"""
