"""What can be learnt from a fit or a problem."""
