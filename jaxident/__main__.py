"""`python -m jaxident` runs the command."""

from jaxident.cli import main

if __name__ == "__main__":
    main()
