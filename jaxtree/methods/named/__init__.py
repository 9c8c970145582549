"""The textbook trees: one plain induction, and its tuned forms."""
