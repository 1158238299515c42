"""Validations that take too long for `make test`. `make long` runs them."""
