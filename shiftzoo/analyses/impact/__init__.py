"""What did the event do?"""
