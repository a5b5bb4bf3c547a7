"""The second-order cone relaxation: a lower bound, and a dispatch recovered from it."""
