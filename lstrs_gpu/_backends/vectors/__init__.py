"""Long vectors: the operations on them, and the budget for storing them."""
