"""What the sample holds, whatever the trend. `order.py` lists the moves, and each other file makes one kind."""
