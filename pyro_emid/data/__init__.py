"""What users pass in: records, tables and timestamped signals."""
