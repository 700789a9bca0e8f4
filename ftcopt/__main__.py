"""``python -m ftcopt``."""

from ftcopt.cli import main

if __name__ == "__main__":
    main()
