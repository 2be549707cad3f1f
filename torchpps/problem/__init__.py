"""What a user optimizes: a function, its variables, and what it returns."""
