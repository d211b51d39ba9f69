"""Study files, tables, results, figures, the report and the command line."""
