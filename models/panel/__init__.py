"""Several series together: changes that they share, and trends that they have in common."""
