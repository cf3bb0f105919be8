"""`sylvest init`: a first survey.toml from the files in a folder."""
