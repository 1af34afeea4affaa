"""The pictures in docs/images/, each drawn from a real solve."""
