"""What a study is to run: its file, its entries, and its cells."""
