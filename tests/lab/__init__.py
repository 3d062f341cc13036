"""A private network with real daemons on it, for the end-to-end tests and the demo.

It uses only the standard library, and needs root. Start from `lab.testbed.Testbed`.
"""
