"""Files that hold a table, such as CSV, ARFF and Parquet, and how their columns are read."""
