"""Values, text and data files as people write and save them."""
