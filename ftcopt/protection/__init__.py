"""From a plant and its loops to its failure modes, and the protection against them."""
