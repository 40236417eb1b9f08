"""Model text, its expression graph, and exact derivatives."""
