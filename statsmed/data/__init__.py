"""Users' tables and columns: their libraries, dtypes and rows."""
