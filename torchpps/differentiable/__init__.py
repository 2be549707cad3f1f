"""What gradients add beside the search: Jacobians, polishing, modules as problems, and losses."""
