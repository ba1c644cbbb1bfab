"""What the sample holds, whatever the trend. `loop.py` is the search, and each other file proposes one kind of part."""
