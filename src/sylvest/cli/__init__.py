"""The `sylvest` command: parse, call, print."""
