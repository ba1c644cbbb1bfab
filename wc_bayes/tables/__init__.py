"""From a DataFrame to scaled rows: columns, sources and the survey."""
