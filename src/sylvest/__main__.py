"""`python -m sylvest` is the `sylvest` command."""

from sylvest.cli.main import run_process

if __name__ == "__main__":
    run_process()
