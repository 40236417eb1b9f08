"""`python -m pyident` is the `pyident` command."""

from pyident.cli import main

if __name__ == "__main__":
    main()
