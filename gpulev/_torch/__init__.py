"""Around a call with tensors: arrays go in, tensors come out, and autograd gets its derivatives. It imports torch."""
