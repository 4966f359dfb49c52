"""Least squares: plan, build a preconditioner by some route, refine, certify. Start at lstsq.py."""
