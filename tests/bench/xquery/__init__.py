"""The query engine beside BaseX and Saxon-HE."""
