"""`python -m ndnweave`."""

from ndnweave.cli import main

if __name__ == "__main__":
    main()
