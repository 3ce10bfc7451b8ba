"""What users get back from a solve, and what they can do with it without solving again.

- `solution` has `Solution`, and `risk` has what it keeps of its path constraints and its tails.
- `loading` reads a solution from a file, which `file_checks` vets.
- `simulation` has `simulate` and `evaluate`. `fresh_sample` chooses their grid and their paths, and `as_rule` turns a
  solution back into a control that an engine can run.
- `report` and `plots` show any result as text, as HTML or as a picture.

This layer rests on the engines. It knows nothing of the solvers, which import it to build their answers.
"""
