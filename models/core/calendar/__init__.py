"""Days that stand out: named by the user or a country, or learnt. And times when a place is shut."""
