"""What gradients add beside the search: polishing and losses."""
