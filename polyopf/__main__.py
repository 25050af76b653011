"""`python -m polyopf` is the command."""

from polyopf.cli import main

main()
