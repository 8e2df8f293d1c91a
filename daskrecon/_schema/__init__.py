"""What columns are, and what is asked of them."""
