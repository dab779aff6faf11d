"""Method `lookup`: the spoke publishes noisy frequencies, and each row of the hub reports its own.

The two tables' noises then add, where in a product of sketches they multiply.
"""
