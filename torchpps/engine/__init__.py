"""Everything around an algorithm's pure steps: devices, memory, compilation and checkpoints."""
