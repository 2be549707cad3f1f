"""What users bring from elsewhere: their own Python files, and pymoo's problems and algorithms."""
