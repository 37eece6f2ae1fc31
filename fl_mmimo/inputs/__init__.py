"""Reading what users bring: text, tables and scenario files."""
