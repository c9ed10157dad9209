"""`python -m bayesmeth`."""

from bayesmeth._cli import main

if __name__ == "__main__":
    main()
