"""What does each of many series say?"""
