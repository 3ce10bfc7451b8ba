"""The file format in which a solution is saved, and the safe writing of any file.

This layer imports none of the classes that it stores. Each of those declares itself with `tags.saved`.

- `archive` writes and reads a whole file. Start there.
- `records` takes objects apart into JSON and flat arrays, and puts them together again.
- `foreign` pickles the parts that are not ours, if the user allows that.
- `limits`, `references` and `kinds` check a file that may be damaged or made by hand, before its arrays are read.
- `atomic` replaces a file whole or not at all, and `table` writes CSV.
"""
