"""Which parameters the data can determine, and what to measure next."""
