"""Files with a structure of their own: JSON, Parquet, arrays, XML and archives."""
