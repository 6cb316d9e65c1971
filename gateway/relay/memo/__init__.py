"""What a worker remembers of conversations, so that a request costs little more than its new turns."""
