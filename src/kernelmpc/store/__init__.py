"""The JSON and Parquet formats. Nothing outside this package knows them."""
