"""Examples. Run each as `python -m examples.NAME` from the top of the checkout."""
