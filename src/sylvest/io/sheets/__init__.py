"""From the text of CSV files and workbooks to columns of values."""
