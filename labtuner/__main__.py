"""`python -m labtuner` is the `labtuner` command."""

from labtuner.cli import main

if __name__ == "__main__":
    main()
