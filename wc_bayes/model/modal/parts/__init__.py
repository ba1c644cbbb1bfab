"""The parts that a form adds up, one to a file. `base.py` says what each must give."""
