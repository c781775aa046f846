"""`cans_client.polar` and `nearest_rotation` on tensors, with their derivatives."""
