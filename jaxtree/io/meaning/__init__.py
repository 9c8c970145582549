"""What a table leaves unsaid, and the tables that go with a book."""
