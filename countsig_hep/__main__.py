"""`python -m countsig_hep` is the `countsig` command."""

from countsig_hep.cli import main

if __name__ == "__main__":
    main(prog_name="countsig")
