"""What a study is to run: its file, its entries, and the plan of cells."""
