"""A model, its data and its noise, checked and laid out for the core."""
