"""What an optimization found, with its stored form, its table and its picture."""
