"""Bytes to and from DataFrames: encodings, separators, dates, numerals, workbooks, Parquet and safe output."""
