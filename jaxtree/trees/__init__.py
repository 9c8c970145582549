"""Trees say where the nodes are and how they connect. Import them from `jaxtree`."""
