"""From cells to one typed table, under our own headings."""
