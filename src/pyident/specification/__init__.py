"""What the user said, checked: the options, the setup and the observables."""
