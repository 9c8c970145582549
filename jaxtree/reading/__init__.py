"""What a table leaves unsaid, by the conventions of exchanges and vendors."""
