"""The algorithms. Each is one `Method`, and a row of the table in chain.py."""
