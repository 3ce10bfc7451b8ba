"""The file format. It imports none of the classes that it stores: each declares its own tag."""
