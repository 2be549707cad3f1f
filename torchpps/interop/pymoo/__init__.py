"""pymoo in both directions: its problems for our algorithms, and its algorithms on our problems."""
